"""A shard's steps in a hybrid or grouped search. They return the scores of the whole collection."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Final, NamedTuple

import numpy as np

import swdb
from swdb.integrations.dask.groups import Candidate, candidate_of
from swdb.integrations.dask.searching import with_idf

_ABOVE_ZERO: Final = 1e-30


@dataclass(frozen=True)
class Query:
    """One query, with the options that a shard needs for it. Either vector may be None."""

    sparse: dict[Any, float] | None
    dense: Any
    where: Mapping[str, Any] | None
    effort: dict[str, Any]  # These are further arguments of `search`, such as `recall`.
    group_by: str | None
    idf: dict[Any, float] | None = None  # It is taken over all the shards.

    def within(self, where: Mapping[str, Any]) -> Query:
        return replace(self, where={"$and": [self.where or {}, where]})

    def sides(self) -> tuple[Query, Query]:
        """Returns a query with only the dense vector, and one with only the sparse vector."""
        return replace(self, sparse=None, idf=None), replace(self, dense=None)


class Range(NamedTuple):
    """The scores that one side of a hybrid search scales to 0 and to 1."""

    low: float
    best: float

    @property
    def width(self) -> float:
        return max(self.best - self.low, 0.0)


class Mix(NamedTuple):
    """How a hybrid score is made. The dense side comes first in each pair."""

    shares: tuple[float, float]
    ranges: tuple[Range, ...]

    def slopes(self) -> list[float]:
        """Returns what each side adds to the hybrid score for each unit of its own score."""
        pairs = zip(self.shares, self.ranges, strict=True)
        return [share / side.width if side.width else 0.0 for share, side in pairs]


def vectors_of(
    queries: Any, k: int, options: dict[str, Any], collection: swdb.Collection
) -> list[tuple[dict[Any, float] | None, Any]]:
    """Has the collection check every argument, and returns each query's sparse and dense vector."""
    count = len(collection.search_batch(queries, 0, **options))
    collection.search_batch([], k)
    settings, given = collection.settings, options["dense"]
    dense = [None] * count if given is None else [x if np.ndim(x) else None for x in given]
    if getattr(queries, "ndim", 1) == 2:
        return list(zip(collection.encode(queries), dense, strict=True))
    pairs = []
    for query, vector in zip([None] * count if queries is None else queries, dense, strict=True):
        if isinstance(query, str) and vector is None and isinstance(settings["dense"], str):
            vector = _embed(settings["dense"], query)
            query = query if settings["encoder"] else None
        is_dense_only = query is None and vector is not None
        pairs.append((None if is_dense_only else collection.encode([query])[0], vector))
    return pairs


def _embed(model: str, text: str) -> list[float]:
    """Returns a query's dense vector, whose values are its inner products with the unit vectors."""
    axes = _axes(model)
    return [hit.score for hit in sorted(axes.search(text, len(axes), recall=1.0))]


@functools.cache
def _axes(model: str) -> swdb.Collection:
    axes = swdb.open(durability="off", maintenance="manual").collection(dense=model, metric="dot")
    axes.add(0, texts="size")
    size = np.size(axes[0].dense)  # type: ignore[arg-type]
    axes.upsert(range(size), dense=np.eye(size))
    return axes


def best(query: Query, k: int, options: dict[str, Any], shard: swdb.Collection) -> list[Candidate]:
    """Returns the hits of a search of this shard alone."""
    sparse = query.sparse if query.idf is None else with_idf(shard, [query.sparse], query.idf)[0]
    payload = query.group_by is not None
    options = options | query.effort
    hits = shard.search(sparse, k, dense=query.dense, where=query.where, payload=payload, **options)
    return [candidate_of(hit.id, hit.score, hit.metadata, query.group_by) for hit in hits]


def best_of_each_side(query: Query, k: int, shard: swdb.Collection) -> list[list[Candidate]]:
    return [best(side, k, {}, shard) for side in query.sides()]


def ranges(query: Query, shard: swdb.Collection) -> tuple[Range, ...]:
    """Returns the dense and the sparse range by which this shard would scale its own scores."""
    dense, sparse = replace(query, group_by=None).sides()
    # The lowest score is found with the opposite query. An exact search for scores above 0 ends at
    # once if the weights' signs allow none, which is the usual case.
    opposite = {term: -weight for term, weight in (query.sparse or {}).items()}
    negated = replace(sparse, sparse=opposite, effort={"recall": 1.0, "min_score": _ABOVE_ZERO})
    dense_best, sparse_best, negated_best = (
        max((hit.score for hit in best(side, 1, {}, shard)), default=-np.inf)
        for side in (dense, sparse, negated)
    )
    dense_low = -1.0
    if shard.settings["metric"] == "dot":
        length = np.linalg.norm(np.asarray(query.dense, np.float64))
        dense_low = -float(length) * shard.stats()["dense"]["longest"]
    return Range(dense_low, dense_best), Range(min(-negated_best, 0.0), max(sparse_best, 0.0))


def best_mixed(
    mix: Mix, query: Query, k: int, options: dict[str, Any], shard: swdb.Collection
) -> list[Candidate]:
    """Returns the shard's best hits by the mix of the whole collection, with their scores in it.

    The shard scales each side by its own range, so it is given the alpha that makes up for that.
    """
    found: dict[int | str, Candidate] = {}
    dense_slope, sparse_slope = mix.slopes()
    dense_low, sparse_low = (side.low for side in mix.ranges)
    passed_over: list[int | str] = []
    rest = query
    while True:
        own_dense, own_sparse = ranges(rest, shard)
        weights = dense_slope * own_dense.width, sparse_slope * own_sparse.width
        # With an alpha of 0 or 1, the shard would leave out the records that only one side finds.
        alpha = weights[0] / sum(weights) if all(weights) else mix.shares[0]
        hits = best(rest, k, options | {"alpha": alpha}, shard)
        listed = replace(query, where={"$id": {"$in": [x.id for x in hits]}}, group_by=None)
        dense, sparse = (
            {x.id: x.score for x in side} for side in best_of_each_side(listed, len(hits), shard)
        )
        for hit in hits:
            score = dense_slope * (dense.get(hit.id, dense_low) - dense_low)
            score += sparse_slope * (sparse.get(hit.id, 0.0) - sparse_low)
            found[hit.id] = hit._replace(score=score)
        # A record without a dense vector has the lowest dense score. If the shard's lowest is above
        # the collection's, the shard has ranked such records too high, perhaps in place of others.
        overrated = [hit.id for hit in hits if hit.id not in dense]
        if not (overrated and dense_slope and dense_low < own_dense.low <= own_dense.best):
            return list(found.values())
        passed_over += overrated
        rest = query.within({"$id": {"$nin": passed_over}})


def records_of(ids: list[int | str], shard: swdb.Collection) -> dict[int | str, tuple[Any, Any]]:
    """Returns the metadata and the text of each of these records that the shard has."""
    return {x.id: (x.metadata, x.text) for x in shard.get_many(ids) if x is not None}
