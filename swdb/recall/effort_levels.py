"""Maps an effort, from 0 for the fastest search upwards, to the knobs of each approximate method.

The constants follow the best settings in a sweep over SPLADE vectors. They only need to be roughly
right, because calibration measures the recall of each whole effort level on a segment's own data.
"""

from __future__ import annotations

import math
from typing import Final, NamedTuple

from swdb.segments.segment import Head
from swdb_native.plans.shapes import DOCUMENT, EXPANDED, KEYWORDS
from swdb_native.plans.steps import ACCUMULATE, Knobs
from swdb_native.wave.sketches import SKETCH_TERMS


class Linear(NamedTuple):
    """A factor that falls by the same amount at each effort level."""

    start: float
    fall: float

    def at(self, effort: float) -> float:
        return self.start - self.fall * effort

    def effort_of(self, factor: float) -> float:
        return (self.start - factor) / (self.start - self.at(1))


class Geometric(NamedTuple):
    """A factor that is multiplied by the same ratio at each effort level."""

    start: float
    ratio: float

    def at(self, effort: float) -> float:
        return self.start * math.pow(self.ratio, effort)


# Every factor below trades the same way: a lower one finds more of the hits and takes longer.

TRAVERSAL_LEVELS: Final = 8
HEAP_FACTOR: Final = Linear(0.99, 0.07)
_LIST_FACTOR: Final = Geometric(0.21, 0.88)
# In a query with many terms, each adds less to a score, so the lists must be followed further.
_LIST_SCALES: Final = {KEYWORDS: 1.0, EXPANDED: 1.0, DOCUMENT: 0.4}
_QUERY_CUT: Final = 64
# Estimates are rougher if rows have more entries than a sketch covers. So the factor falls further
# with each multiple of those entries that is left out, up to a limit.
_SKETCH_FACTOR: Final = Linear(0.98, 0.012)
_CHANGE_PER_LEFT_OUT: Final = Linear(-0.075, 0.015)
_MOST_LEFT_OUT: Final = 3
_LOWEST_SKETCH_FACTOR: Final = 0.3
# After traversal, expansion finds what pruning has lost, which pays only above this effort.
_EXPANSION_EFFORT: Final = 3
_HOPS: Final = 2
# Accumulation takes longer in a larger segment and expansion does not, so accumulation tries one
# neighbour of each hit for each so many rows, and at least the second number of them.
_ROWS_PER_NEIGHBOUR: Final = 150_000
_FEWEST_NEIGHBOURS: Final = 4
# If traversal hands a query over to accumulation, that runs with at least this effort.
_FALLBACK_EFFORT: Final = 3.0

# Accumulation's levels end where exact search is as fast. That is later if the impact lists are
# pruned, because exact search must then score every row.
_ACCUMULATION_LEVELS: Final = 12
_PRUNED_ACCUMULATION_LEVELS: Final = 19
_ALL_TERMS: Final = 1 << 30
ESTIMATE_FACTOR: Final = Linear(0.78, 0.024)
# Without sketches each candidate costs more, so the factor is higher by this much.
_RISE_WITHOUT_SKETCHES: Final = 0.07
# Accumulation does without them if rows are longer than this on average, since most of a score may
# then lie past what a sketch covers.
_LONGEST_SKETCHED: Final = 2.5 * SKETCH_TERMS
_HIGHEST_ESTIMATE_FACTOR: Final = 0.97
_CUT_FACTOR: Final = Geometric(1.15, 0.85)
# For many hits, reading more of the lists is cheaper than scoring more rows. So for each tenfold
# rise in k within this range, the cut is multiplied by a ratio, and `estimate_factor` rises.
_FEW_HITS: Final = 10
_MANY_HITS: Final = 1000
_CUT_RATIO_PER_DECADE: Final = 0.88
_ESTIMATE_RISE_PER_DECADE: Final = 0.045
# A search that skips much anyway can tolerate more loss from pruned impact lists.
_LEAST_PRUNED_FACTOR: Final = 0.35
_PRUNED_FACTOR_PER_CUT: Final = 0.8

# The k-th score falls by this power of the number of rows that beat it. The other two constants fit
# `kth_ratio` to SPLADE vectors. A guess that is too high costs a second pass, and one that is too
# low collects needless rows.
KTH_RATIO_POWER: Final = -0.125
_KTH_RATIO_SCALE: Final = 0.27
_HIGHEST_KTH_RATIO: Final = 1.5


def accumulation_levels(head: Head) -> int:
    return _ACCUMULATION_LEVELS if head.impacts == head.entries else _PRUNED_ACCUMULATION_LEVELS


def knobs_at(method: int, effort: float, head: Head, shape: int, k: int, kth_ratio: float) -> Knobs:
    """Returns a method's knobs at an effort, which may lie between two levels."""
    if method == ACCUMULATE:
        return _accumulation(effort, head, k, kth_ratio)
    return _accumulation(max(effort, _FALLBACK_EFFORT), head, k, kth_ratio)._replace(
        query_cut=_QUERY_CUT,
        n_knn=head.degree if effort > _EXPANSION_EFFORT else 0,
        heap_factor=HEAP_FACTOR.at(effort),
        list_factor=_LIST_FACTOR.at(effort) * _LIST_SCALES[shape],
        sketch_factor=_sketch_factor(effort, head),
    )


def _sketch_factor(effort: float, head: Head) -> float:
    left_out = min(max(0.0, head.entries / head.rows / SKETCH_TERMS - 1), _MOST_LEFT_OUT)
    factor = _SKETCH_FACTOR.at(effort) + left_out * _CHANGE_PER_LEFT_OUT.at(effort)
    return max(_LOWEST_SKETCH_FACTOR, min(1.0, factor))


def _accumulation(effort: float, head: Head, k: int, kth_ratio: float) -> Knobs:
    decades = math.log10(min(max(k, _FEW_HITS), _MANY_HITS) / _FEW_HITS)
    cut = _CUT_FACTOR.at(effort) * _CUT_RATIO_PER_DECADE**decades
    estimate_factor = ESTIMATE_FACTOR.at(effort) + _ESTIMATE_RISE_PER_DECADE * decades
    uses_sketches = head.has_sketches and head.entries <= _LONGEST_SKETCHED * head.rows
    estimate_factor += 0 if uses_sketches else _RISE_WITHOUT_SKETCHES
    return Knobs(
        query_cut=_ALL_TERMS,
        n_knn=max(_FEWEST_NEIGHBOURS, head.rows // _ROWS_PER_NEIGHBOUR) if k <= _FEW_HITS else 0,
        hops=_HOPS,
        sketch_factor=_sketch_factor(effort, head) if uses_sketches else 0.0,
        cut_factor=cut,
        estimate_factor=min(_HIGHEST_ESTIMATE_FACTOR, estimate_factor),
        pruned_factor=_LEAST_PRUNED_FACTOR + _PRUNED_FACTOR_PER_CUT * cut,
        kth_ratio=kth_ratio,
    )


def usual_kth_ratio(share: float) -> float:
    """Guesses `kth_ratio` without calibration, if the hits are this share of the rows."""
    return min(_HIGHEST_KTH_RATIO, _KTH_RATIO_SCALE * math.pow(share, KTH_RATIO_POWER))
