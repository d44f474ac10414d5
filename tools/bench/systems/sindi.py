"""SINDI, from `pyvsag`."""

import json
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pyvsag

from tools.bench.cache import Cache
from tools.bench.corpus import Vector, Vectors
from tools.bench.systems.base import Build, LocalIndex, Series, Setting
from tools.bench.timing import Call, seconds_of

# Light pruning suits a large k or a high recall. Quantization is faster at the same recall.
BUILDS: list[Setting] = [{"doc_prune_ratio": ratio} for ratio in (0.3, 0.2, 0.1)]
COMMON = {"use_reorder": True, "use_quantization": True, "window_size": 60_000}
FILE = "docs.sindi"


class SindiIndex(LocalIndex):
    def __init__(self, cache: Cache, docs: Vectors, settings: Setting) -> None:
        key = {"docs": docs.fingerprint, "version": version("pyvsag"), **COMMON, **settings}
        entry = cache.entry("sindi", key, partial(_build, docs, settings))
        file = entry.directory / FILE
        self.build = Build(settings, file.stat().st_size, entry.build_seconds)
        self._index = _empty(docs, settings)
        self._index.load(str(file))

    def grid(self, k: int) -> list[Series]:
        multiples = (2, 3, 4, 5, 6, 8, 11, 16) if k <= 10 else (1, 1.25, 1.5, 2, 3, 5)
        candidates = [round(k * multiple) for multiple in multiples]
        ratios = (0.4, 0.5, 0.6, 0.7, 0.3, 0.2) if k <= 10 else (0.2, 0.3, 0.1, 0.4, 0.5)
        return [
            [{"query_prune_ratio": ratio, "n_candidate": count} for count in candidates]
            for ratio in ratios
        ]

    def request(self, query: Vector, k: int, setting: Setting) -> Call:
        offsets = np.array([0, len(query.terms)], np.uint32)
        terms = query.terms.astype(np.uint32)
        options = json.dumps({"sindi": setting})
        return partial(self._index.knn_search, offsets, terms, query.weights, k, options)

    def rows(self, answer: Any) -> list[int]:
        ids, _distances = answer
        return list(ids.ravel().tolist())


def _empty(docs: Vectors, settings: Setting) -> Any:
    pyvsag.set_logger_off()
    options = {
        "dtype": "sparse",
        "metric_type": "ip",
        "dim": int(np.diff(docs.matrix.indptr).max()),
        "index_param": {"term_id_limit": docs.matrix.shape[1], **COMMON, **settings},
    }
    return pyvsag.Index("sindi", json.dumps(options))


def _build(docs: Vectors, settings: Setting, directory: Path) -> float:
    index = _empty(docs, settings)
    offsets, terms = docs.matrix.indptr.astype(np.uint32), docs.matrix.indices.astype(np.uint32)
    ids = np.arange(len(docs), dtype=np.int64)
    seconds = seconds_of(partial(index.build, offsets, terms, docs.matrix.data, ids))
    index.save(str(directory / FILE))
    return seconds
