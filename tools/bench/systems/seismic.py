"""Seismic, from `pyseismic-lsr`. With its graph it is the paper's SeismicWave."""

import time
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from seismic import SeismicIndexRaw

from tools.bench.cache import Cache, Entry
from tools.bench.corpus import Matrix, Vector, Vectors, split_rows
from tools.bench.systems.base import Build, Ladder, Setting, stdout_to_stderr
from tools.bench.timing import Call, seconds_of

# The fastest of the builds tried on 500,000 rows; a corpus of another size wants other n_postings.
# Small blocks matter most: at the default centroid_fraction of 0.1, a search takes twice as long.
BUILDS: list[Setting] = [
    {"n_postings": 600, "centroid_fraction": 0.35, "summary_energy": 0.6, "max_fraction": 3},
]
GRAPH_DEGREE = 20
INDEX_FILE = "docs"
# `save_knn` adds the suffix to the name that it is given.
GRAPH_FILE = "docs.knn.seismic"


class SeismicIndex:
    def __init__(self, cache: Cache, docs: Vectors, settings: Setting, *, graph: bool) -> None:
        entry = cached_index(cache, docs, settings)
        file = entry.directory / INDEX_FILE
        size, seconds = file.stat().st_size, entry.build_seconds
        self._graph = graph
        with stdout_to_stderr():
            self._index = SeismicIndexRaw.load(str(file))
            if graph:
                settings = {**settings, "nknn": GRAPH_DEGREE}
                entry = cached_graph(cache, docs)
                file = entry.directory / GRAPH_FILE
                self._index.load_knn(str(file))
                size, seconds = size + file.stat().st_size, seconds + entry.build_seconds
        self.build = Build(settings, size, seconds)

    def ladders(self, k: int) -> list[Ladder]:
        # The likeliest winners come first, so that the other ladders are abandoned early.
        cuts = (8, 11, 6, 15, 5, 4, 3) if k <= 10 else (15, 10, 25, 6)
        heap_factors = (1.0, 0.95, 0.9, 0.85, 0.8, 0.75, 0.7, 0.6, 0.5)
        neighbors = (5, GRAPH_DEGREE) if self._graph else (0,)
        return [
            [
                {"query_cut": cut, "heap_factor": factor, "n_knn": n_knn, "sorted": True}
                for factor in heap_factors
            ]
            for cut in cuts
            for n_knn in neighbors
        ]

    def request(self, query: Vector, k: int, setting: Setting) -> Call:
        options = [setting[name] for name in ("query_cut", "heap_factor", "n_knn", "sorted")]
        return partial(self._index.search, query.terms, query.weights, k, *options)

    def rows(self, answer: Any) -> list[int]:
        return [row for _score, row in answer]


def indexes(cache: Cache, docs: Vectors, *, graph: bool) -> list[SeismicIndex]:
    return [SeismicIndex(cache, docs, settings, graph=graph) for settings in BUILDS]


def cached_index(cache: Cache, docs: Vectors, settings: Setting) -> Entry:
    def build(directory: Path) -> float:
        source = directory / "input.bin"
        write_input(source, docs.matrix)
        with stdout_to_stderr():
            start = time.perf_counter()
            index = SeismicIndexRaw.build(str(source), **settings)
            seconds = time.perf_counter() - start
            index.save(str(directory / INDEX_FILE))
        source.unlink()
        return seconds

    return cache.entry("seismic", _key(docs, settings), build)


def cached_graph(cache: Cache, docs: Vectors) -> Entry:
    """The graph describes the corpus and is slow to find, so the first build finds it for all."""

    def build(directory: Path) -> float:
        source = cached_index(cache, docs, BUILDS[0]).directory / INDEX_FILE
        index = SeismicIndexRaw.load(str(source))
        seconds = seconds_of(partial(index.build_knn, GRAPH_DEGREE))
        index.save_knn(str(directory / INDEX_FILE))
        return seconds

    return cache.entry("seismic-graph", _key(docs, {**BUILDS[0], "nknn": GRAPH_DEGREE}), build)


def write_input(path: Path, docs: Matrix) -> None:
    """Seismic's own format: a u32 count of rows, then each as u32 n, n u32 terms, n f32 weights."""
    with path.open("wb") as out:
        out.write(np.uint32(docs.shape[0]).tobytes())
        for row in split_rows(docs):
            out.write(np.uint32(len(row.terms)).tobytes())
            out.write(row.terms.astype(np.uint32).tobytes())
            out.write(row.weights.tobytes())


def _key(docs: Vectors, settings: Setting) -> dict[str, object]:
    return {"docs": docs.fingerprint, "version": version("pyseismic-lsr"), **settings}
