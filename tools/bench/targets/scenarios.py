"""The kinds of data and of collection on which a recall is asked for."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp

from tools.bench.corpus import Matrix, Vectors

SMALL_ROWS = 100_000
LOTS = 100
# BM25's k1 and b, and the words that a passage has.
K1, B, WORDS = 1.2, 0.75, 40


@dataclass(frozen=True)
class Scenario:
    docs: Matrix
    query_sets: Mapping[str, Matrix]
    settings: Mapping[str, Any] = field(default_factory=dict)
    deleted: float = 0.0
    where: Mapping[str, Any] | None = None


NAMES = ("whole", "small", "bm25", "random", "budget", "deleted", "filtered")


def scenarios(
    docs: Vectors, query_sets: list[Vectors], names: list[str]
) -> Iterator[tuple[str, Scenario]]:
    matrix, queries = docs.matrix, {x.name: x.matrix for x in query_sets}
    for name in names:
        match name:
            case "whole":
                yield f"{len(docs):,} rows", Scenario(matrix, queries)
            case "small":
                yield f"{min(SMALL_ROWS, len(docs)):,} rows", Scenario(matrix[:SMALL_ROWS], queries)
            case "bm25":
                yield "BM25", _bm25(matrix, query_sets[0].matrix)
            case "random":
                yield "uniformly random", _random(min(SMALL_ROWS, len(docs)), len(query_sets[0]))
            case "budget":
                yield "budget=1.5", Scenario(matrix, queries, {"budget": 1.5})
            case "deleted":
                yield "19% deleted", Scenario(matrix, queries, deleted=0.19)
            case "filtered":
                where = {"lot": {"$lt": LOTS // 10}}
                yield "filter passes 10%", Scenario(matrix, queries, where=where)


def _bm25(docs: Matrix, queries: Matrix) -> Scenario:
    """Derives BM25 data. A row's words are its heavy terms, and a query keeps two to eight."""
    counts = docs.copy()
    lightest = np.quantile(docs.data[:1_000_000], max(0, 1 - WORDS * docs.shape[0] / docs.nnz))
    counts.data = np.floor(docs.data / lightest).astype(np.float32)
    counts.eliminate_zeros()
    lengths = counts @ np.ones(counts.shape[1], np.float32)
    damping = np.repeat(K1 * (1 - B + B * lengths / lengths.mean()), np.diff(counts.indptr))
    counts.data = (counts.data * (K1 + 1) / (counts.data + damping)).astype(np.float32)
    words = queries.copy()
    for row, size in enumerate(np.random.default_rng(0).integers(2, 9, words.shape[0])):
        weights = words.data[words.indptr[row] : words.indptr[row + 1]]
        weights[:] = (-weights).argsort().argsort() < size
    words.eliminate_zeros()
    return Scenario(counts, {"keywords": words}, {"idf": True})


def _random(rows: int, queries: int) -> Scenario:
    def uniform(count: int, terms: int) -> Matrix:
        shape, rng = (count, 30_000), np.random.default_rng(terms)
        return sp.random_array(shape, density=terms / 30_000, dtype=np.float32, rng=rng).tocsr()

    return Scenario(uniform(rows, 100), {"30 terms": uniform(queries, 30)})
