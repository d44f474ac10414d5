"""The ways to rank records for one query: by either of its vectors, or by both.

Each ranking takes a searcher that has the sparse query loaded, and keeps it until it is done.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any, Final, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from swdb.extras import importing
from swdb.search.options import Fusion
from swdb.search.planning import Planner
from swdb.segments.assembly import Ints
from swdb.vectors.dense import Dense
from swdb_native.dense.bounds import EXACT_MARGIN
from swdb_native.plans.plan import Plan
from swdb_native.scoring.top import HIT_FIELDS
from swdb_native.search import stages
from swdb_native.search.searcher import Searcher

Hits: TypeAlias = NDArray[Any]

_HIT: Final = np.dtype(HIT_FIELDS)
_ALL: Final = 1 << 40
# Pages agree only if no hit is missed. This many standard errors miss fewer than one in three
# million, and still save most of the exact scores.
_PAGING_MARGIN: Final = 5.0
# A hybrid search starts from this many sparse hits for each hit that it returns, and some more.
_SPARSE_PER_HIT: Final = 3
_FEWEST_SPARSE: Final = 10
# It asks for this many times more of them if it would otherwise score more than the second constant
# of other rows for each. That is about where the longer list saves as much as it costs.
_DEEPER: Final = 4
_SCORES_PER_SPARSE_HIT: Final = 64
# Reciprocal rank fusion adds this to each rank, and sums over so many ranks of each side.
_RANK_OFFSET: Final = 60
_FUSED_RANKS: Final = 1000
# The list of sparse hits may lose about this many times the share that the search may lose, and the
# two lists of a fusion of ranks may lose the second constant times as much.
_LIST_LOSS: Final = 2
_FUSED_LOSS: Final = 10


class Ranking(Protocol):
    def best(self, plan: Plan) -> Hits:
        """Returns the plan's k best hits, or the leaders of its k best groups, best first."""

    def score(self, plan: Plan, numbers: Ints) -> Hits | None:
        """Returns all the hits among these rows, or None if single rows cannot be scored."""


def ranking_for(
    searcher: Searcher, planner: Planner, has_sparse: bool, dense: Dense | None, fusion: Fusion
) -> Ranking:
    if dense is None:
        return SparseRanking(searcher)
    if not has_sparse:
        return DenseRanking(searcher, planner, dense, planner.request.recall)
    kind = MixedScores if fusion.method == "scores" else FusedRanks
    return kind(searcher, planner, dense, fusion.dense_share)


def group_keys(plan: Plan, hits: Hits) -> Ints:
    """Returns the key of each hit's group."""
    return np.frombuffer(stages.group_keys(plan, hits.tobytes()), np.int64)


def _scored(searcher: Searcher, plan: Plan, numbers: Ints, *, is_mixed: bool) -> Hits:
    return np.frombuffer(stages.score(searcher, plan, numbers, len(numbers), is_mixed), _HIT)


class SparseRanking:
    def __init__(self, searcher: Searcher) -> None:
        self._searcher = searcher

    def best(self, plan: Plan) -> Hits:
        return np.frombuffer(stages.sparse(self._searcher, plan), _HIT)

    def score(self, plan: Plan, numbers: Ints) -> Hits:
        return _scored(self._searcher, plan, numbers, is_mixed=False)


class DenseRanking:
    def __init__(self, searcher: Searcher, planner: Planner, query: Dense, recall: float) -> None:
        self._searcher = searcher
        request, longest = planner.request, planner.longest_dense
        margin = _PAGING_MARGIN if request.listing.offset is not None else _margin(recall)
        is_cosine = planner.settings.metric == "cosine"
        norm = stages.scan(
            searcher, planner.plan_of(1), (query, len(query)), is_cosine, longest, margin
        )
        self.lowest_possible = -1.0 if is_cosine else -norm * longest

    def best(self, plan: Plan) -> Hits:
        self._searcher.scorer.mix.weigh(1.0, (0.0, 1.0), (0.0, 1.0))
        return np.frombuffer(stages.mixed(self._searcher, plan, b"", 0.0, _ALL) or b"", _HIT)

    def score(self, plan: Plan, numbers: Ints) -> Hits:
        return _scored(self._searcher, plan, numbers, is_mixed=True)


@lru_cache(maxsize=64)
def _margin(recall: float) -> float:
    """Returns the standard errors with which even the k-th hit is found at this recall."""
    with importing:
        from statistics import NormalDist  # It would slow `import swdb`.

    return max(0.0, NormalDist().inv_cdf(recall)) if recall < 1 else EXACT_MARGIN


def _relaxed(recall: float, power: float) -> float:
    """Returns the recall for a long list, whose best few matter most and are missed least."""
    return max(math.pow(recall, power), min(recall, 0.5))


class MixedScores:
    """Scores the best sparse hits, and then each row whose dense bound could make it a hit.

    Such a row's sparse score is at most that of the last sparse hit. If that leaves too many rows
    in doubt, a longer list of sparse hits lowers it.
    """

    def __init__(self, searcher: Searcher, planner: Planner, query: Dense, share: float) -> None:
        self._searcher, self._planner, self._share = searcher, planner, share
        self._depth, self._listed = 0, np.empty(0, _HIT)
        # Each side has its lowest and its best score.
        self._dense = self._sparse = (0.0, 0.0)
        if share > 0:
            dense = DenseRanking(searcher, planner, query, planner.request.recall)
            lowest = dense.lowest_possible
            self._dense = lowest, _first_score(dense.best(planner.plan_of(1)), lowest)
        if share < 1 and (planner.is_signed or stages.has_negative_weight(searcher)):
            stages.negate(searcher)
            lowest = -_first_score(SparseRanking(searcher).best(planner.plan_of(1)), 0.0)
            stages.negate(searcher)
            self._sparse = min(0.0, lowest), 0.0

    def best(self, plan: Plan) -> Hits:
        mix = self._searcher.scorer.mix
        self._list(_SPARSE_PER_HIT * plan.k + _FEWEST_SPARSE)
        while True:
            listed, is_whole = self._listed, len(self._listed) < self._depth
            last = 0.0 if is_whole else float(listed["score"][-1])
            most = _ALL if is_whole or last <= 0 else _SCORES_PER_SPARSE_HIT * self._depth
            mix.weigh(self._share, self._dense, self._sparse)
            found = stages.mixed(self._searcher, plan, listed.tobytes(), max(0.0, last), most)
            if mix.best_dense > self._dense[1] or mix.best_sparse > self._sparse[1]:
                # One side's search had missed its best row, so the scale was wrong.
                self._dense = self._dense[0], mix.best_dense
                self._sparse = self._sparse[0], mix.best_sparse
            elif found is not None and (is_whole or self._floor() > mix.sparse_part(last)):
                return np.frombuffer(found, _HIT)
            else:
                self._list(_DEEPER * self._depth)

    def _floor(self) -> float:
        """A row that is not listed and has no dense vector must stay under this score."""
        return self._searcher.top.floor

    def _list(self, depth: int) -> None:
        if depth > self._depth:
            self._depth = depth
            if self._share < 1:
                recall = _relaxed(self._planner.request.recall, _LIST_LOSS)
                plan = self._planner.plan_of(depth, recall)
                self._listed = SparseRanking(self._searcher).best(plan)
                best = _first_score(self._listed, 0.0)
                self._sparse = self._sparse[0], max(self._sparse[1], best)

    def score(self, plan: Plan, numbers: Ints) -> Hits:
        return _scored(self._searcher, plan, numbers, is_mixed=True)


def _first_score(hits: Hits, default: float) -> float:
    return float(hits["score"][0]) if len(hits) else default


class FusedRanks:
    """Reciprocal rank fusion.

    A row past `_FUSED_RANKS` on both sides gets the larger of its two terms. Its score therefore
    does not depend on how deep the sides were searched.
    """

    def __init__(self, searcher: Searcher, planner: Planner, query: Dense, share: float) -> None:
        self._planner = planner
        self._recall = _relaxed(planner.request.recall, _FUSED_LOSS)
        self._sides: list[tuple[float, Ranking]] = []
        if share < 1:
            self._sides.append((2 - 2 * share, SparseRanking(searcher)))
        if share > 0:
            self._sides.append((2 * share, DenseRanking(searcher, planner, query, self._recall)))
        self._depth = _FUSED_RANKS
        self._fuse()

    def best(self, plan: Plan) -> Hits:
        while True:
            hits = self._fused[self._fused["score"] >= plan.lowest]
            if plan.groups:
                hits = hits[np.sort(np.unique(group_keys(plan, hits), return_index=True)[1])]
            floor = hits["score"][plan.k - 1] if len(hits) >= plan.k else plan.lowest
            if self._unseen == 0 or floor > self._unseen:
                return hits[: plan.k]
            self._depth *= _DEEPER
            self._fuse()

    def score(self, plan: Plan, numbers: Ints) -> None:
        return None

    def _fuse(self) -> None:
        """Sets the fused hits, and the most that a row can get from a deeper rank."""
        parts, heads, self._unseen = [], [], 0.0
        for weight, side in self._sides:
            hits = side.best(self._planner.plan_of(self._depth, self._recall)).copy()
            hits["score"] = weight / (_RANK_OFFSET + 1 + np.arange(len(hits)))
            parts.append(hits)
            heads.append(np.arange(len(hits)) < _FUSED_RANKS)
            if len(hits) == self._depth:
                self._unseen = max(self._unseen, weight / (_RANK_OFFSET + 1 + self._depth))
        both = np.concatenate(parts)
        _, firsts, places = np.unique(both["serial"], return_index=True, return_inverse=True)
        sums = np.bincount(places, both["score"] * np.concatenate(heads), len(firsts))
        largest = np.zeros(len(firsts))
        np.maximum.at(largest, places, both["score"])
        fused = both[firsts]
        fused["score"] = np.where(sums > 0, sums, largest)
        self._fused = fused[np.argsort(-fused["score"], kind="stable")]
