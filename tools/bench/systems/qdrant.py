"""Qdrant Edge, from `qdrant-edge-py`. Its sparse search is exact."""

from collections.abc import Iterable, Sequence
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import qdrant_edge as edge

from tools.bench.cache import Cache, Entry
from tools.bench.corpus import Matrix, Vector, Vectors, slices, split_rows
from tools.bench.systems.base import Build, LocalIndex, Series, Setting, disk_bytes
from tools.bench.timing import Call, seconds_of

BUILD: Setting = {"datatype": "Float32"}
VECTOR_NAME = "terms"
BATCH_ROWS = 20_000


class QdrantIndex(LocalIndex):
    def __init__(self, cache: Cache, docs: Vectors, settings: Setting) -> None:
        entry = cached_shard(cache, docs, settings)
        self.build = Build(settings, disk_bytes(entry.directory), entry.build_seconds)
        self._shard = load_shard(entry.directory)

    def grid(self, k: int) -> list[Series]:
        return [[{}]]

    def request(self, query: Vector, k: int, setting: Setting) -> Call:
        return search_call(self._shard, query, k)

    def rows(self, answer: Any) -> list[int]:
        return [point.id for point in answer]


def cached_shard(cache: Cache, docs: Vectors, settings: Setting) -> Entry:
    def build(directory: Path) -> float:
        shard = create_shard(directory, settings)
        seconds = 0.0
        for ids in slices(len(docs), BATCH_ROWS):
            operation = upsert_operation(ids, docs.matrix[ids.start : ids.stop])
            seconds += seconds_of(partial(shard.update, operation))
        seconds += seconds_of(shard.optimize) + seconds_of(shard.flush)
        shard.close()
        return seconds

    key = {"docs": docs.fingerprint, "version": version("qdrant-edge-py"), **settings}
    return cache.entry("qdrant", key, build)


def create_shard(directory: Path, settings: Setting) -> edge.EdgeShard:
    """Creates an empty shard that searches on one thread, as every other system here does.

    It has no write-ahead log, which costs time and space and which `flush` does not need.
    """
    datatype = getattr(edge.VectorStorageDatatype, settings["datatype"])
    config = edge.EdgeConfig(
        sparse_vectors={VECTOR_NAME: edge.EdgeSparseVectorParams(datatype=datatype)},
        optimizers=edge.EdgeOptimizersConfig(default_segment_number=1),
        max_search_threads=1,
        wal_enabled=False,
    )
    directory.mkdir(parents=True, exist_ok=True)
    return edge.EdgeShard.create(str(directory), config)


def load_shard(directory: Path) -> edge.EdgeShard:
    return edge.EdgeShard.load(str(directory))


def upsert_operation(
    ids: Iterable[int], vectors: Matrix, payloads: Sequence[dict[str, int]] | None = None
) -> edge.UpdateOperation:
    every_payload: Sequence[dict[str, int] | None] = payloads or [None] * vectors.shape[0]
    points = [
        edge.Point(point_id, {VECTOR_NAME: sparse_vector(vector)}, payload)
        for point_id, vector, payload in zip(ids, split_rows(vectors), every_payload, strict=True)
    ]
    return edge.UpdateOperation.upsert_points(points)


def search_call(
    shard: edge.EdgeShard, query: Vector, k: int, where: edge.Filter | None = None
) -> Call:
    nearest = edge.Query.Nearest(sparse_vector(query), using=VECTOR_NAME)
    request = edge.SearchRequest(nearest, k, filter=where, with_vector=False, with_payload=False)
    return partial(shard.search, request)


def sparse_vector(vector: Vector) -> edge.SparseVector:
    return edge.SparseVector(vector.terms.tolist(), vector.weights.tolist())
