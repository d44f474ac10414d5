"""Seismic, from `pyseismic-lsr`. With its graph, it is the paper's SeismicWave."""

import time
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from seismic import SeismicDataset, SeismicIndexDotVByte, SeismicIndexRaw, get_seismic_string

from tools.bench.cache import Cache, Entry
from tools.bench.corpus import Matrix, Vector, Vectors, slices, split_rows
from tools.bench.systems.base import Build, LocalIndex, Series, Setting, stdout_to_stderr
from tools.bench.timing import Call, seconds_of

# This was the fastest build that was tried on 500,000 rows. Other sizes need another n_postings.
# Small blocks matter most: at the default centroid_fraction of 0.1, a search takes twice as long.
BUILD: Setting = {
    "n_postings": 600,
    "centroid_fraction": 0.35,
    "summary_energy": 0.6,
    "max_fraction": 3,
}
GRAPH_DEGREE = 20
INDEX_FILE = "docs"
# Seismic adds these suffixes to the name that it is given.
GRAPH_FILE = "docs.knn.seismic"
DOTVBYTE_FILE = "docs.index.seismic"
BATCH_ROWS = 100_000


class SeismicIndex(LocalIndex):
    """`SeismicIndexRaw`, which has float16 weights and takes int terms."""

    def __init__(self, cache: Cache, docs: Vectors, changes: Setting, *, graph: bool) -> None:
        settings = {**BUILD, **changes}
        self._degree = settings.pop("nknn", GRAPH_DEGREE if graph else 0)
        parts = {INDEX_FILE: cached_index(cache, docs, settings)}
        if self._degree:
            settings["nknn"] = self._degree
            build = partial(_build_graph, parts[INDEX_FILE].directory, self._degree)
            parts[GRAPH_FILE] = cache.entry("seismic-graph", _key(docs, settings), build)
        files = {name: entry.directory / name for name, entry in parts.items()}
        size = sum(file.stat().st_size for file in files.values())
        self.build = Build(settings, size, sum(entry.build_seconds for entry in parts.values()))
        with stdout_to_stderr():
            self._index = SeismicIndexRaw.load(str(files[INDEX_FILE]))
            if self._degree:
                self._index.load_knn(str(files[GRAPH_FILE]))

    def grid(self, k: int) -> list[Series]:
        return _grid(k, self._degree)

    def request(self, query: Vector, k: int, setting: Setting) -> Call:
        return partial(self._index.search, query.terms, query.weights, k, *_options(setting))

    def rows(self, answer: Any) -> list[int]:
        return [row for _score, row in answer]


class DotVByteIndex(LocalIndex):
    """`SeismicIndexDotVByte`, which compresses terms and has 8-bit weights.

    It only takes terms as strings and returns ids as strings, so its times include those look-ups.
    """

    def __init__(self, cache: Cache, docs: Vectors, changes: Setting) -> None:
        settings = {**BUILD, **changes}
        build = partial(_build_dotvbyte, docs.matrix, settings)
        entry = cache.entry("seismic-vbyte", _key(docs, settings), build)
        file = entry.directory / DOTVBYTE_FILE
        self.build = Build(settings, file.stat().st_size, entry.build_seconds)
        with stdout_to_stderr():
            self._index = SeismicIndexDotVByte.load(str(file))

    def grid(self, k: int) -> list[Series]:
        return _grid(k, self.build.settings.get("nknn", 0))

    def request(self, query: Vector, k: int, setting: Setting) -> Call:
        known = query.terms < self._index.dim  # Seismic panics on a larger term.
        terms, weights = query.terms[known].astype(get_seismic_string()), query.weights[known]
        return partial(self._index.search, "", terms, weights, k, *_options(setting))

    def rows(self, answer: Any) -> list[int]:
        return [int(row) for _query, _score, row in answer]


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


def write_input(path: Path, docs: Matrix) -> None:
    """Writes Seismic's format: a u32 count of rows, then each as u32 n, n terms and n weights."""
    with path.open("wb") as out:
        out.write(np.uint32(docs.shape[0]).tobytes())
        for rows in slices(docs.shape[0], BATCH_ROWS):
            for row in split_rows(docs[rows.start : rows.stop]):
                out.write(np.uint32(len(row.terms)).tobytes())
                out.write(row.terms.astype(np.uint32).tobytes())
                out.write(row.weights.tobytes())


def _build_graph(source: Path, degree: int, directory: Path) -> float:
    with stdout_to_stderr():
        index = SeismicIndexRaw.load(str(source / INDEX_FILE))
        seconds = seconds_of(partial(index.build_knn, degree))
        index.save_knn(str(directory / INDEX_FILE))
    return seconds


def _build_dotvbyte(docs: Matrix, settings: Setting, directory: Path) -> float:
    dataset = SeismicDataset(dim=docs.shape[1])
    for rows in slices(docs.shape[0], BATCH_ROWS):
        batch = docs[rows.start : rows.stop]
        terms, offsets = batch.indices.astype(np.int64), batch.indptr.astype(np.int64)
        dataset.add_documents_by_id(list(map(str, rows)), terms, batch.data, offsets)
    with stdout_to_stderr():
        start = time.perf_counter()
        index = SeismicIndexDotVByte.build_from_dataset(dataset, **settings)
        seconds = time.perf_counter() - start
        index.save(str(directory / INDEX_FILE))
    return seconds


def _grid(k: int, degree: int) -> list[Series]:
    # The likeliest winners come first, so that the sweep can leave the other series early.
    cuts = (8, 11, 6, 15, 5, 4, 3, 22) if k <= 10 else (15, 10, 25, 6)
    heap_factors = (1.0, 0.95, 0.9, 0.85, 0.8, 0.75, 0.7, 0.6, 0.5)
    return [
        [
            {"query_cut": cut, "heap_factor": factor, "n_knn": n_knn, "sorted": True}
            for factor in heap_factors
        ]
        for cut in cuts
        for n_knn in sorted({min(5, degree), degree})
    ]


def _options(setting: Setting) -> list[Any]:
    return [setting[name] for name in ("query_cut", "heap_factor", "n_knn", "sorted")]


def _key(docs: Vectors, settings: Setting) -> dict[str, object]:
    return {"docs": docs.fingerprint, "version": version("pyseismic-lsr"), **settings}
