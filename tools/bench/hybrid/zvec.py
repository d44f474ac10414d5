"""zvec, with an HNSW graph for each side. The dense one is quantized."""

from functools import cache, partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import zvec

from tools.bench.cache import Cache
from tools.bench.corpus import slices, unit_rows
from tools.bench.hybrid import peers
from tools.bench.hybrid.data import Pairs
from tools.bench.hybrid.reference import Ranking
from tools.bench.systems.base import Build, LocalIndex, Series, Setting, disk_bytes
from tools.bench.timing import Call, cpu_seconds_of

BUILD: Setting = {"m": 32, "sparse_m": 24, "ef_construction": 128, "quantization": "INT8"}
# zvec takes at most 1,024 records in one write.
BATCH_ROWS = 1000
# zvec refuses a larger `ef`.
MAX_EF = 2048
NAME = "bench"


class ZvecSearch(LocalIndex):
    def __init__(self, collection: Any, build: Build, ranking: Ranking) -> None:
        self._collection, self.build, self._ranking = collection, build, ranking

    def grid(self, k: int) -> list[Series]:
        return peers.grid(self._ranking, k, MAX_EF)

    def request(self, query: Any, k: int, setting: Setting) -> Call:
        params = zvec.HnswQueryParam(
            ef=setting["ef"], is_using_refiner=True, scale_factor=setting["rescore"]
        )
        dense = zvec.Query("dense", vector=query.dense, param=params)
        if self._ranking.kind == "dense":
            # This is zvec's fastest call, which cannot fuse.
            return partial(self._collection.query_internal_ids, dense, topk=k)
        sparse = zvec.Query(
            "terms", vector=query.as_dict(), param=zvec.HnswQueryParam(setting["ef"])
        )
        fuse = partial(
            self._collection.query,
            [dense, sparse],
            topk=setting["depth"],
            output_fields=[],
            reranker=zvec.RrfReRanker(self._ranking.constant),
        )
        # zvec takes as many hits from each side as it returns, so a deeper fusion is cut here.
        return lambda: fuse()[:k]

    def rows(self, answer: Any) -> list[int]:
        if self._ranking.kind == "dense":
            return [int(x) for x in self._collection.resolve_internal_ids(answer) if x is not None]
        return [int(doc.id) for doc in answer]


def load(cache: Cache, docs: Pairs, changes: Setting, rankings: list[Ranking]) -> list[ZvecSearch]:
    _use_one_thread()
    settings = {**BUILD, **changes}
    key = {"docs": docs.fingerprint, "version": version("zvec"), **settings}
    entry = cache.entry("zvec", key, partial(_build, docs, settings))
    build = Build(settings, disk_bytes(entry.directory), entry.build_seconds)
    collection = zvec.open(str(entry.directory / NAME), zvec.CollectionOption(read_only=True))
    return [ZvecSearch(collection, build, ranking) for ranking in rankings]


@cache
def _use_one_thread() -> None:
    """zvec can be configured only once in a process."""
    zvec.init(query_threads=1, optimize_threads=1)


def _build(docs: Pairs, settings: Setting, directory: Path) -> float:
    """Stores unit vectors and compares them by inner product, which ranks as the cosine does."""
    graph = partial(
        zvec.HnswIndexParam, zvec.MetricType.IP, ef_construction=settings["ef_construction"]
    )
    quantization = getattr(zvec.QuantizeType, settings["quantization"])
    dense = graph(m=settings["m"], quantize_type=quantization, use_contiguous_memory=True)
    sparse = graph(m=settings["sparse_m"])
    fields = [
        zvec.VectorSchema("dense", zvec.DataType.VECTOR_FP32, docs.dense.shape[1], dense),
        zvec.VectorSchema("terms", zvec.DataType.SPARSE_VECTOR_FP32, index_param=sparse),
    ]
    schema = zvec.CollectionSchema(NAME, vectors=fields)
    collection, seconds = zvec.create_and_open(str(directory / NAME), schema), 0.0
    for rows in slices(len(docs), BATCH_ROWS):
        part = docs.part(rows)
        records = [
            zvec.Doc(str(row), vectors={"dense": unit, "terms": pair.as_dict()})
            for row, unit, pair in zip(
                rows, unit_rows(part.dense).tolist(), part.split(), strict=True
            )
        ]
        seconds += cpu_seconds_of(partial(_insert, collection, records))
    seconds += cpu_seconds_of(collection.optimize) + cpu_seconds_of(collection.flush)
    collection.close()
    return seconds


def _insert(collection: Any, records: list[zvec.Doc]) -> None:
    if failed := [status for status in collection.insert(records) if not status.ok()]:
        raise RuntimeError(f"zvec refused a record: {failed[0]}")
