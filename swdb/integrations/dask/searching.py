"""A shard's part of a search, and the merging of all parts."""

from __future__ import annotations

import math
from itertools import accumulate, chain, pairwise, repeat
from typing import Any

import numpy as np

import swdb


def frequencies(queries: Any, collection: swdb.Collection) -> tuple[int, dict[Any, int]]:
    with collection.database.snapshot():
        return len(collection), collection.frequencies(queries)


def idf_of(records: int, counts: dict[Any, int]) -> dict[Any, float]:
    return {x: math.log1p((records - n + 0.5) / (n + 0.5)) for x, n in counts.items()}


def search(
    queries: Any, options: dict[str, Any], idf: dict[Any, float] | None, collection: swdb.Collection
) -> tuple[Any, ...]:
    """Each query's number of hits, and all hits as columns, which travel many times faster."""
    with collection.database.snapshot():
        if idf is not None:
            # The shard will multiply by its own IDF.
            queries = collection.encode(queries)
            own = idf_of(*frequencies(queries, collection))
            queries = [{x: w * idf[x] / own[x] for x, w in query.items()} for query in queries]
        found = collection.search_batch(queries, **options)
    flat = list(chain.from_iterable(chain.from_iterable(found)))
    sizes = np.fromiter(map(len, found), np.int64, len(found))
    return sizes, flat[0::4], np.array(flat[1::4], np.float64), flat[2::4], flat[3::4]


def merge(shards: list[tuple[Any, ...]], k: int) -> list[list[swdb.Hit]]:
    sizes, ids, scores, metadata, texts = zip(*shards, strict=True)
    # A row for each query, with each shard's hits side by side, padded with the worst score.
    filled = np.hstack([np.arange(x.max(initial=0)) < x[:, None] for x in sizes])
    places = np.full(filled.shape, -1)
    column = first = 0
    for size in sizes:
        width, count = size.max(initial=0), size.sum()
        part = np.s_[:, column : column + width]
        places[part][filled[part]] = np.arange(first, first + count)
        column, first = column + width, first + count
    every = np.concatenate([*scores, [-np.inf]])
    order = np.argsort(-every[places], axis=1, kind="stable")[:, : min(k, first)]
    best = np.take_along_axis(places, order, axis=1)
    chosen = best[best >= 0]

    def picked(lists: tuple[list[Any], ...]) -> Any:
        return np.fromiter(chain.from_iterable(lists), object, first)[chosen].tolist()

    rows = zip(picked(ids), every[chosen].tolist(), picked(metadata), picked(texts), strict=True)
    hits = list(map(tuple.__new__, repeat(swdb.Hit), rows))
    ends = accumulate((best >= 0).sum(axis=1).tolist(), initial=0)
    return [hits[start:end] for start, end in pairwise(ends)]
