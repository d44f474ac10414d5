"""Dense and hybrid scores by brute force, in NumPy. It shares no code with the systems."""

import hashlib
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from tools.bench.cache import Cache
from tools.bench.corpus import Dense, slices, split_rows, unit_rows
from tools.bench.hybrid.data import Pairs
from tools.bench.recall import Truth, cached_answers, exact_scores

# Cosines and fused scores lie much closer together than sparse scores do, so only a difference as
# small as a rounding error counts as a tie.
TIE = 1e-5
BATCH_QUERIES = 100


@dataclass(frozen=True)
class Ranking:
    """What a search ranks by: one side alone, or a fusion of both.

    The fusion "scores" is swdb's, and `alpha` is its dense side's share. "rrf" adds
    1 / (`constant` + rank) for each side on which a row is among the best `depth`. The best rank
    is 1.
    """

    kind: Literal["sparse", "dense", "scores", "rrf"]
    alpha: float = 0.5
    constant: int = 60
    depth: int = 1000

    def __str__(self) -> str:
        rrf = f"1 / ({self.constant} + rank) of the best {self.depth:,}"
        return {"scores": f"scores, alpha={self.alpha:g}", "rrf": rrf}.get(self.kind, self.kind)

    def scores(self, sparse: Dense, cosines: Dense) -> Dense:
        """Returns the score of each row. A row that is no hit gets minus infinity."""
        match self.kind:
            case "sparse":
                return np.where(sparse > 0, sparse, np.float32(-np.inf))
            case "dense":
                return cosines
            case "scores":
                sides = _scaled(cosines, -1), _scaled(sparse, min(0, sparse.min()))
                return self.alpha * sides[0] + (1 - self.alpha) * sides[1]
            case "rrf":
                return self._by_rank(cosines) + self._by_rank(sparse) * (sparse > 0)

    def _by_rank(self, scores: Dense) -> Dense:
        count = min(self.depth, len(scores))
        best = np.sort(np.argpartition(-scores, count - 1)[:count])
        terms = np.zeros_like(scores)
        ranks = np.arange(1, count + 1)
        terms[best[np.argsort(-scores[best], kind="stable")]] = 1 / (self.constant + ranks)
        return terms


def exact_answers(
    cache: Cache,
    docs: Pairs,
    queries: Pairs,
    ranking: Ranking,
    k: int,
    passing: NDArray[np.intp] | None = None,
    group_rows: int = 1,
) -> list[Truth]:
    """Returns each query's exact answer among the rows in `passing`, or among all rows.

    With `group_rows`, each run of that many rows is a group, and an answer names the best groups.
    """
    rows = slice(None) if passing is None else passing
    scored = (ranking.scores(x[rows], y[rows]) for x, y in side_scores(docs, queries))
    grouped = (np.maximum.reduceat(x, np.arange(0, len(x), group_rows)) for x in scored)
    key = {"docs": docs.fingerprint, "queries": queries.fingerprint, "k": k, **asdict(ranking)}
    key["rows"] = None if passing is None else hashlib.sha256(passing.data).hexdigest()
    truths = (best_of(scores, k, passing) for scores in (grouped if group_rows > 1 else scored))
    return cached_answers(cache, {**key, "group": group_rows}, truths)


def side_scores(docs: Pairs, queries: Pairs) -> Iterator[tuple[Dense, Dense]]:
    """Yields each query's sparse scores and cosines, for every row."""
    sparse = exact_scores(docs.sparse.matrix, split_rows(queries.sparse.matrix))
    lengths = np.sqrt(np.einsum("ij,ij->i", docs.dense, docs.dense))
    for batch in slices(len(queries), BATCH_QUERIES):
        for products in unit_rows(queries.dense[batch.start : batch.stop]) @ docs.dense.T:
            yield next(sparse), products / lengths


def best_of(scores: Dense, k: int, names: NDArray[np.intp] | None = None) -> Truth:
    """Returns the exact answer. `names` has the row of each score, if some rows were left out."""
    wanted = min(k, int(np.isfinite(scores).sum()))
    if not wanted:
        return Truth(frozenset(), 0)
    right = np.flatnonzero(scores >= np.partition(scores, -wanted)[-wanted] - TIE)
    return Truth(frozenset((right if names is None else names[right]).tolist()), wanted)


def _scaled(scores: Dense, low: float) -> Dense:
    span = float(scores.max()) - low
    return (scores - low) / span if span else np.zeros_like(scores)
