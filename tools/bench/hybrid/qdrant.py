"""Qdrant Edge, with a quantized HNSW graph for the dense vectors. Its sparse search is exact."""

from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import qdrant_edge as edge

from tools.bench.cache import Cache
from tools.bench.corpus import slices
from tools.bench.hybrid import peers
from tools.bench.hybrid.data import Pair, Pairs
from tools.bench.hybrid.reference import Ranking
from tools.bench.systems.base import Build, LocalIndex, Series, Setting, disk_bytes
from tools.bench.systems.qdrant import BATCH_ROWS, VECTOR_NAME, load_shard, sparse_vector
from tools.bench.timing import Call, cpu_seconds_of

BUILD: Setting = {"m": 32, "ef_construct": 128, "quantization": "turbo4"}
QUANTIZATIONS = {
    "none": None,
    "int8": edge.ScalarQuantizationConfig(edge.ScalarType.Int8, quantile=0.99),
    "turbo4": edge.TurboQuantQuantizationConfig(bits=edge.TurboQuantBitSize.Bits4),
}
DENSE_NAME = "dense"
# Beyond this, a search takes about as long as an exact one.
MAX_EF = 8192


class QdrantSearch(LocalIndex):
    def __init__(self, shard: edge.EdgeShard, build: Build, ranking: Ranking) -> None:
        self._shard, self.build, self._ranking = shard, build, ranking

    def grid(self, k: int) -> list[Series]:
        return peers.grid(self._ranking, k, MAX_EF)

    def request(self, query: Any, k: int, setting: Setting) -> Call:
        depth = setting.get("depth", k)
        rescoring = edge.QuantizationSearchParams(rescore=True, oversampling=setting["rescore"])
        params = edge.SearchParams(hnsw_ef=setting["ef"], quantization=rescoring)
        dense = edge.Query.Nearest(query.dense.tolist(), using=DENSE_NAME)
        if self._ranking.kind == "dense":
            search = edge.SearchRequest(dense, k, params=params, with_payload=False)
            return partial(self._shard.search, search)
        sparse = edge.Query.Nearest(sparse_vector(query), using=VECTOR_NAME)
        sides = [edge.Prefetch(depth, dense, params=params), edge.Prefetch(depth, sparse)]
        # Qdrant counts ranks from 0.
        fusion: Any = edge.Fusion.Rrf(self._ranking.constant + 1)
        request = edge.QueryRequest(k, query=fusion, prefetches=sides, with_payload=False)
        return partial(self._shard.query, request)

    def rows(self, answer: Any) -> list[int]:
        return [point.id for point in answer]


def load(
    cache: Cache, docs: Pairs, changes: Setting, rankings: list[Ranking]
) -> list[QdrantSearch]:
    settings = {**BUILD, **changes}
    key = {"docs": docs.fingerprint, "version": version("qdrant-edge-py"), **settings}
    entry = cache.entry("qdrant", key, partial(_build, docs, settings))
    build = Build(settings, disk_bytes(entry.directory), entry.build_seconds)
    shard = load_shard(entry.directory)
    return [QdrantSearch(shard, build, ranking) for ranking in rankings]


def _build(docs: Pairs, settings: Setting, directory: Path) -> float:
    graph = edge.HnswIndexConfig(
        settings["m"], settings["ef_construct"], full_scan_threshold=10, max_indexing_threads=1
    )
    dense = edge.EdgeVectorParams(
        docs.dense.shape[1],
        edge.Distance.Cosine,
        quantization_config=QUANTIZATIONS[settings["quantization"]],
        hnsw_config=graph,
    )
    config = edge.EdgeConfig(
        vectors={DENSE_NAME: dense},
        sparse_vectors={VECTOR_NAME: edge.EdgeSparseVectorParams()},
        # Every record ends up in one indexed segment, which is the fastest layout for one thread.
        optimizers=edge.EdgeOptimizersConfig(
            default_segment_number=1, max_segment_size=2**30, indexing_threshold=1
        ),
        max_search_threads=1,
        wal_enabled=False,
    )
    shard, seconds = edge.EdgeShard.create(str(directory), config), 0.0
    for rows in slices(len(docs), BATCH_ROWS):
        points = list(map(_point, rows, docs.part(rows).split()))
        seconds += cpu_seconds_of(partial(shard.update, edge.UpdateOperation.upsert_points(points)))
    seconds += cpu_seconds_of(shard.optimize) + cpu_seconds_of(shard.flush)
    shard.close()
    return seconds


def _point(row: int, pair: Pair) -> edge.Point:
    return edge.Point(row, {DENSE_NAME: pair.dense.tolist(), VECTOR_NAME: sparse_vector(pair)})
