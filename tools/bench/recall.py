"""Exact answers, and the share of them that a search finds."""

import json
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

import swdb
from tools.bench.cache import Cache
from tools.bench.corpus import Matrix, Vector, Vectors, split_rows

# A row within 0.1% of the k-th score is a tie, so that rounding a weight is not counted as a miss.
TIE = 0.999


@dataclass(frozen=True)
class Truth:
    """One query's exact answer: any `wanted` of the `right` rows are a perfect result."""

    right: frozenset[int]
    wanted: int


def top_rows(scores: NDArray[np.float32], k: int) -> Truth:
    """Returns the exact answer, given every row's score. Only a positive score is a match."""
    matches = scores[scores > 0]
    wanted = min(k, len(matches))
    if not wanted:
        return Truth(frozenset(), 0)
    kth = np.partition(matches, -wanted)[-wanted]
    return Truth(frozenset(np.flatnonzero(scores >= kth * TIE).tolist()), wanted)


def truth_of(hits: Sequence[swdb.Hit], k: int) -> Truth:
    """Returns the exact answer, given the hits of an exact search for somewhat more than k."""
    floor = TIE * hits[:k][-1].score if hits else 0
    return Truth(frozenset(int(hit.id) for hit in hits if hit.score >= floor), min(k, len(hits)))


def recall(truths: Sequence[Truth], found: Sequence[Iterable[int]]) -> float:
    """Returns the share of all the queries' true top k that was found."""
    pairs = zip(truths, found, strict=True)
    right = sum(min(len(truth.right.intersection(rows)), truth.wanted) for truth, rows in pairs)
    wanted = sum(truth.wanted for truth in truths)
    return right / wanted if wanted else 1.0


def exact_scores(docs: Matrix, queries: Iterable[Vector]) -> Iterator[NDArray[np.float32]]:
    """Yields each query's inner product with every row."""
    by_term = docs.T.tocsr()
    for query in queries:
        known = query.terms < by_term.shape[0]
        yield by_term[query.terms[known]].T @ query.weights[known]


def exact_answers(cache: Cache, docs: Vectors, queries: Vectors, k: int) -> list[Truth]:
    scored = exact_scores(docs.matrix, split_rows(queries.matrix))
    key = {"docs": docs.fingerprint, "queries": queries.fingerprint, "k": k}
    return cached_answers(cache, key, (top_rows(scores, k) for scores in scored))


def cached_answers(cache: Cache, key: Mapping[str, object], truths: Iterator[Truth]) -> list[Truth]:
    """Returns the answers that are kept under `key`. It reads `truths` only if there are none."""

    def build(directory: Path) -> float:
        start = time.perf_counter()
        answers = [[sorted(truth.right), truth.wanted] for truth in truths]
        (directory / "answers.json").write_text(json.dumps(answers))
        return time.perf_counter() - start

    stored = cache.entry("exact", key, build).directory / "answers.json"
    return [Truth(frozenset(right), wanted) for right, wanted in json.loads(stored.read_text())]
