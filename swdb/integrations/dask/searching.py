"""Runs a shard's part of a sparse or a dense search, and merges the parts of all shards."""

from __future__ import annotations

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import accumulate, chain, pairwise, repeat
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import swdb
from swdb.integrations.values import idf_of


class Found(NamedTuple):
    """A shard's hits as columns, which are sent many times faster than tuples."""

    sizes: NDArray[np.int64]  # Each query's number of hits.
    scores: NDArray[np.float64]
    others: list[list[Any]]  # The ids, followed by the metadata and texts if they are wanted.


def frequencies(queries: Any, collection: swdb.Collection) -> tuple[int, dict[Any, int]]:
    with collection.database.snapshot():
        return len(collection), collection.frequencies(queries)


def overall_idf(shards: list[tuple[int, dict[Any, int]]]) -> dict[Any, float]:
    """Returns each term's IDF in the whole collection, from every shard's `frequencies`."""
    sizes, counts = zip(*shards, strict=True)
    return idf_of(sum(sizes), {term: sum(count[term] for count in counts) for term in counts[0]})


def with_idf(shard: swdb.Collection, queries: Any, idf: dict[Any, float]) -> list[dict[Any, float]]:
    """Applies this IDF to the queries, and divides out the shard's own, which it will apply."""
    vectors = shard.encode(queries)
    own = idf_of(*frequencies(vectors, shard))
    return [{x: w * idf[x] / own[x] for x, w in vector.items()} for vector in vectors]


def search(
    queries: Any, options: dict[str, Any], idf: dict[Any, float] | None, collection: swdb.Collection
) -> Found:
    with collection.database.snapshot():
        if idf is not None:
            queries = with_idf(collection, queries, idf)
        found = collection.search_batch(queries, **options)
    flat = list(chain.from_iterable(chain.from_iterable(found)))
    sizes = np.fromiter(map(len, found), np.int64, len(found))
    others = [flat[0::4], flat[2::4], flat[3::4]] if options["payload"] else [flat[0::4]]
    return Found(sizes, np.array(flat[1::4], np.float64), others)


def merge(shards: list[Found], k: int) -> list[list[swdb.Hit]]:
    places = _side_by_side([shard.sizes for shard in shards])
    scores = np.concatenate([*(shard.scores for shard in shards), [-np.inf]])
    order = np.argsort(-scores[places], axis=1, kind="stable")[:, : min(k, len(scores))]
    best = np.take_along_axis(places, order, axis=1)
    chosen = best[best >= 0]
    ids, *payloads = (
        np.fromiter(chain.from_iterable(column), object, len(scores) - 1)[chosen].tolist()
        for column in zip(*(shard.others for shard in shards), strict=True)
    )
    rows = zip(ids, scores[chosen].tolist(), *payloads or [repeat(None)] * 2, strict=False)
    ends = accumulate((best >= 0).sum(axis=1).tolist(), initial=0)
    with _collector_paused():
        hits = list(map(tuple.__new__, repeat(swdb.Hit), rows))
        return [hits[start:end] for start, end in pairwise(ends)]


def _side_by_side(sizes: list[NDArray[np.int64]]) -> NDArray[np.int64]:
    """Returns a row for each query, with its hits' positions among all hits, padded with -1."""
    blocks, first = [], 0
    for size in sizes:
        ranks = np.arange(size.max(initial=0))
        starts = first + size.cumsum() - size
        blocks.append(np.where(ranks < size[:, None], starts[:, None] + ranks, -1))
        first += size.sum()
    return np.hstack(blocks)


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Creating so many tuples would start a garbage collection that is slower than the merge."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
