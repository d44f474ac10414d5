"""The knobs of each approximate method at each effort, from 0, the fastest, upwards.

Each ladder follows the best of a sweep over SPLADE vectors. What recall a rung gives on a segment's
own data is for calibration to find.
"""

from __future__ import annotations

import math
from typing import Final

from swdb.segments.segment import Head
from swdb.segments.steps import Knobs
from swdb_native.base import layout

TRAVERSAL_RUNGS: Final = 8
ALL_TERMS: Final = 1 << 30
_QUERY_CUT: Final = 64
# Where a query has many terms, each adds less to a score, so lists must be followed further.
_LIST_SCALES: Final = {layout.KEYWORDS: 1.0, layout.EXPANDED: 1.0, layout.DOCUMENT: 0.4}
# The least effort of the accumulation that traversal gives way to.
_FALLBACK_EFFORT: Final = 3.0


def accumulation_rungs(head: Head) -> int:
    """It ends where exact search is as fast. With pruned lists, that must score every row."""
    return 11 if head.impacts == head.entries else 18


def knobs_at(method: int, effort: float, head: Head, shape: int, k: int, reach: float) -> Knobs:
    if method == layout.ACCUMULATE:
        return _accumulation(effort, k, reach)
    # The less of their rows that sketches hold, the rougher their estimates.
    left_out = max(0.0, head.entries / head.rows / (layout.SKETCH_TERMS * head.depth) - 1)
    both = max(0.3, min(1.0, 0.98 - 0.012 * effort - 0.11 * min(left_out, 3)))
    return _accumulation(max(effort, _FALLBACK_EFFORT), k, reach)._replace(
        query_cut=_QUERY_CUT,
        # The graph finds what the lists have lost, which matters only once little is skipped.
        n_knn=head.degree if effort > 3 else 0,
        hops=2,
        heap_factor=heap_factor_at(effort),
        list_factor=0.21 * 0.88**effort * _LIST_SCALES[shape],
        sketch_factor=max(0.2, both - 0.12 - 0.012 * effort) if head.depth > 1 else both,
        second_factor=both,
    )


def heap_factor_at(effort: float) -> float:
    return 0.99 - 0.07 * effort


def estimate_factor_at(effort: float) -> float:
    return 0.84 - 0.024 * effort


def _accumulation(effort: float, k: int, reach: float) -> Knobs:
    # For many hits, reading more of the lists is cheaper than scoring more rows.
    many = math.log10(min(max(k, 10), 1000) / 10)
    cut = 0.36 * 0.81**effort * 0.88**many
    return Knobs(
        query_cut=ALL_TERMS,
        cut_factor=cut,
        estimate_factor=min(0.97, estimate_factor_at(effort) + 0.045 * many),
        pruned_factor=0.35 + 3 * cut,
        reach=reach,
    )


def usual_reach(share: float) -> float:
    """For SPLADE vectors, if the hits are this share of the rows."""
    return min(1.5, 0.27 * math.pow(share, -0.125))
