"""Maps an effort, from 0 for the fastest search upwards, to the knobs of each approximate method.

Each level halves the loss that accumulation allows itself. That rests on the evidence that a search
gathers, and so holds on most data. Calibration then checks each level on a segment's own rows.
"""

from __future__ import annotations

import math
from typing import Final, NamedTuple

from swdb.segments.segment import Head
from swdb_native.plans.shapes import DOCUMENT, EXPANDED, KEYWORDS
from swdb_native.plans.steps import Knobs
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
_SKETCH_FACTOR: Final = Linear(1.0, 0.01)
_LOWEST_SKETCH_FACTOR: Final = 0.3
# This one is the exception: more standard errors find more of the hits.
_SKETCH_ERRORS: Final = Linear(0.9, -0.22)
# Fewer hits than ten leave fewer exact scores from which to judge that error, so the number of
# standard errors is multiplied by k / 10 to this power.
_FEWER_HITS_POWER: Final = -0.16
# After traversal, expansion finds what pruning has lost, which pays only above this effort.
_EXPANSION_EFFORT: Final = 3
# Accumulation takes longer in a larger segment and expansion does not, so accumulation tries one
# neighbour of each hit for each so many rows, and at least the second number of them.
_ROWS_PER_NEIGHBOUR: Final = 150_000
_FEWEST_NEIGHBOURS: Final = 4
# Expansion does not pay for more hits than this.
_FEW_HITS: Final = 10

# Accumulation's levels end where exact search is as fast. That is later if the impact lists are
# pruned, because exact search must then score every row.
_ACCUMULATION_LEVELS: Final = 12
_PRUNED_ACCUMULATION_LEVELS: Final = 19
_ALL_TERMS: Final = 1 << 30
# Effort 0 allows this loss.
_FIRST_LOSS: Final = 0.4
# `SearchParams` can choose the candidates by their sums alone. Its factor then gives this effort.
SUM_FACTOR: Final = Linear(0.78, 0.024)
# Accumulation uses sketches if the typical length of a row lies between these. A shorter row is as
# quick to score as to estimate, and most of a longer one's score may lie past what a sketch covers.
_SHORTEST_SKETCHED: Final = 0.75 * SKETCH_TERMS
_LONGEST_SKETCHED: Final = 2.5 * SKETCH_TERMS
_CUT_FACTOR: Final = Geometric(0.555, 0.915)
# The cut is multiplied by this for each tenfold rise in k above `_FEW_HITS`.
_CUT_PER_DECADE: Final = 0.95
# The tolerated doubt is the sum of these two, for ten hits. It grows with this power of k.
_DOUBT: Final = Geometric(0.046, 0.85)
_EXTRA_DOUBT: Final = Geometric(0.07, 0.4)
_DOUBT_POWER: Final = 0.38
# Above this k, the doubt stops growing. Most candidates then become hits or nearly so, and are
# scored without an estimate.
_MANY_HITS: Final = 200
# The shortlist has `_LISTED + _LISTED_PER_HIT * k ** _LISTED_POWER` rows. A longer one takes longer
# to gather, but a search needs a second pass less often.
_LISTED: Final = 300
_LISTED_PER_HIT: Final = 70
_LISTED_POWER: Final = 0.7
# The values above suit this many rows, and the shortlist grows by a power of their number. With
# fewer rows, the cut falls by a power because postings are cheap. It also falls by a power of the
# cost of a candidate, which without a sketch is its length over `_ENTRIES_PER_ESTIMATE`.
_USUAL_ROWS: Final = 500_000
_CUT_ROWS_POWER: Final = 0.07
_LISTED_ROWS_POWER: Final = 0.25
_CUT_COST_POWER: Final = -0.17
_ENTRIES_PER_ESTIMATE: Final = 64
# With more rows, more hits have sums too low for the doubt to notice. The cut then falls by the
# first power of their number, and by the second as well for each tenfold rise in k.
_CROWDING_POWER: Final = -0.022
_CROWDING_PER_DECADE: Final = -0.022

# The k-th score falls by this power of the number of rows that beat it. The other two constants fit
# `kth_ratio` to SPLADE vectors. A guess that is too high costs a second pass, and one that is too
# low collects needless rows.
KTH_RATIO_POWER: Final = -0.125
_KTH_RATIO_SCALE: Final = 0.27
_HIGHEST_KTH_RATIO: Final = 1.5


def accumulation_levels(head: Head) -> int:
    return _ACCUMULATION_LEVELS if head.impacts == head.entries else _PRUNED_ACCUMULATION_LEVELS


def effort_for(loss: float) -> float:
    """Returns the effort at which accumulation allows itself to lose this share of the hits."""
    return math.log2(_FIRST_LOSS / loss)


def accumulation(effort: float, head: Head, k: int, rows: int) -> Knobs:
    """Returns the knobs at an effort, for a search of so many rows that starts in this segment."""
    scale = rows / _USUAL_ROWS
    listed = int((_LISTED + _LISTED_PER_HIT * k**_LISTED_POWER) * scale**_LISTED_ROWS_POWER) + k
    length = head.typical_length or head.entries / head.rows
    uses_sketches = head.has_sketches and _SHORTEST_SKETCHED < length <= _LONGEST_SKETCHED
    cost = 1 if uses_sketches else max(1, length / _ENTRIES_PER_ESTIMATE)
    decades = math.log10(max(1, k / _FEW_HITS))
    power = _CUT_ROWS_POWER if scale < 1 else _CROWDING_POWER + _CROWDING_PER_DECADE * decades
    cut = _CUT_FACTOR.at(effort) * _CUT_PER_DECADE**decades
    doubt = _DOUBT.at(effort) + _EXTRA_DOUBT.at(effort)
    return Knobs(
        query_cut=_ALL_TERMS,
        n_knn=max(_FEWEST_NEIGHBOURS, rows // _ROWS_PER_NEIGHBOUR) if k <= _FEW_HITS else 0,
        listed=listed,
        sketch_factor=_sketch_factor(effort) if uses_sketches and k <= _MANY_HITS else 0.0,
        sketch_errors=_SKETCH_ERRORS.at(effort) * min(1, k / _FEW_HITS) ** _FEWER_HITS_POWER,
        cut_factor=cut * scale**power * cost**_CUT_COST_POWER,
        sum_factor=1.0,
        doubt=doubt * (min(k, _MANY_HITS) / _FEW_HITS) ** _DOUBT_POWER,
    )


def traversal(effort: float, head: Head, shape: int, fallback: Knobs) -> Knobs:
    """Returns the knobs at an effort. Those of accumulation serve if the traversal fails."""
    return fallback._replace(
        query_cut=_QUERY_CUT,
        n_knn=head.degree if effort > _EXPANSION_EFFORT else 0,
        heap_factor=HEAP_FACTOR.at(effort),
        list_factor=_LIST_FACTOR.at(effort) * _LIST_SCALES[shape],
        sketch_factor=_sketch_factor(effort),
        sketch_errors=_SKETCH_ERRORS.at(effort),
    )


def _sketch_factor(effort: float) -> float:
    return max(_LOWEST_SKETCH_FACTOR, min(1.0, _SKETCH_FACTOR.at(effort)))


def usual_kth_ratio(share: float) -> float:
    """Guesses `kth_ratio` without calibration, if the hits are this share of the rows."""
    return min(_HIGHEST_KTH_RATIO, _KTH_RATIO_SCALE * math.pow(share, KTH_RATIO_POWER))
