"""Chooses the method and knobs for a wave segment, from a recall or a user's own settings."""

from __future__ import annotations

import math
from typing import Any, Final, NamedTuple, TypeAlias

from swdb.params import SearchParams
from swdb.recall import effort_levels
from swdb.segments import curves
from swdb.segments.segment import Head
from swdb_native.plans.steps import ACCUMULATE, BOUND, TRAVERSE, Knobs

Choice: TypeAlias = tuple[int, Knobs]

METHOD_NAMES: Final = {
    TRAVERSE: "traversal",
    ACCUMULATE: "accumulation",
    BOUND: "exact",
}
# What the pruned lists lose is unknown past the largest k that was measured, so traversal is used
# only up to this multiple of it.
_MOST_EXTRAPOLATION: Final = 1.5
# For each nanosecond that calibration estimates for accumulation, exact search gets through about
# this many postings. That allows for accumulation's overheads, which the estimate leaves out.
_POSTINGS_PER_COST: Final = 1.3
# Exact search, too, must score rows. That takes about this many nanoseconds for each hit.
_COST_PER_HIT: Final = 400
# An app may later ask queries unlike those that it tuned on. So tuning saves at most this much
# effort, and a query that is plainly unlike them makes up for it with less doubt.
_MOST_SAVED: Final = 1.0
# Settings that a user leaves out follow this effort, or the effort that `heap_factor` implies.
_USUAL_EFFORT: Final = 4.5
_LOWEST_EFFORT: Final = -2.0
# `list_factor` is the cut of one list, and `cut_factor` is the norm of all their cuts. This ratio
# holds for a query that has four lists of about the same length.
_CUT_PER_LIST_FACTOR: Final = 2.0


class Task(NamedTuple):
    """A search for k hits, which lie among the segment's `depth` best rows, allowed or not."""

    k: int
    depth: float
    rows: int  # This counts the rows of all the segments that are searched.
    filtered: bool


def exact(head: Head, task: Task) -> Choice:
    return BOUND, Knobs(kth_ratio=effort_levels.usual_kth_ratio(task.depth / head.rows))


def for_recall(head: Head, shape: int, task: Task, recall: float) -> Choice:
    """Returns the cheapest method that is enough for a recall, which may be exact search."""
    table, loss = head.tables[shape] if head.tables else (), 1 - recall
    measured = _effort(table, ACCUMULATE, task.k, loss) if table and loss else None
    if measured is None:
        return exact(head, task)
    effort = max(measured[0], effort_levels.effort_for(loss))
    safe = _calibrated(effort, head, shape, task)
    # Only the app's own queries can show that less is enough, and they came without a filter.
    if shape not in head.tuned or task.filtered:
        return ACCUMULATE, safe
    traversed = _effort(table, TRAVERSE, max(task.depth, task.k), loss)
    if traversed and traversed[1] < measured[1] and task.depth < _MOST_EXTRAPOLATION * table[-1].k:
        knobs = effort_levels.traversal(traversed[0], head, shape, safe)
        return TRAVERSE, knobs._replace(is_tuned=True, untuned_doubt=safe.doubt)
    knobs = _calibrated(max(measured[0], effort - _MOST_SAVED), head, shape, task)
    careful = _accumulation(effort + _MOST_SAVED, head, shape, task)
    return ACCUMULATE, knobs._replace(is_tuned=True, untuned_doubt=careful.doubt)


def for_params(head: Head, shape: int, task: Task, params: SearchParams) -> Choice:
    """Returns the user's settings. Those not given follow `heap_factor`, so it works alone."""
    method = ACCUMULATE if params.accumulate or not head.postings else TRAVERSE
    effort, factor = _USUAL_EFFORT, params.heap_factor
    if factor is not None:
        scale = effort_levels.SUM_FACTOR if params.accumulate else effort_levels.HEAP_FACTOR
        effort = max(_LOWEST_EFFORT, scale.effort_of(factor))
    if method == TRAVERSE:
        fallback = _accumulation(max(effort, _USUAL_EFFORT), head, shape, task)
        knobs = effort_levels.traversal(effort, head, shape, fallback)
    else:
        knobs = _accumulation(effort, head, shape, task)
    if not params.accumulate:
        knobs = knobs._replace(n_knn=head.degree)
    elif factor:
        knobs = knobs._replace(listed=task.k, sum_factor=min(factor, 1.0), doubt=0.0)
    if params.query_cut is not None or factor == 0:
        knobs = knobs._replace(list_factor=0.0)
    if factor == 0:
        knobs = knobs._replace(listed=0)
    if factor == 0 or (params.accumulate and params.list_factor == 0):
        knobs = knobs._replace(sketch_factor=0.0)
    if params.sketch_factor is not None:
        knobs = knobs._replace(sketch_errors=0.0)
    given: dict[str, Any] = {name: getattr(params, name, None) for name in Knobs._fields}
    if method == ACCUMULATE:
        given["cut_factor"] = params.list_factor and _CUT_PER_LIST_FACTOR * params.list_factor
    return method, knobs._replace(**{name: x for name, x in given.items() if x is not None})


def _accumulation(effort: float, head: Head, shape: int, task: Task) -> Knobs:
    knobs = effort_levels.accumulation(effort, head, task.k, task.rows)
    return knobs._replace(kth_ratio=_kth_ratio(head, shape, task))


def _calibrated(effort: float, head: Head, shape: int, task: Task) -> Knobs:
    """Also leaves to exact search the queries whose lists are too short to gain anything."""
    nearest = curves.around(head.tables[shape], task.k)
    cost = sum(weight * curves.cost_at(x.accumulation, effort) for x, weight in nearest)
    knobs = _accumulation(effort, head, shape, task)
    return knobs._replace(
        exact_postings=int(_POSTINGS_PER_COST * max(0, cost - _COST_PER_HIT * task.k))
    )


def _effort(
    table: tuple[curves.Curves, ...], method: int, k: float, loss: float
) -> tuple[float, float] | None:
    effort = cost = 0.0
    for measured, weight in curves.around(table, k):
        curve = measured.traversal if method == TRAVERSE else measured.accumulation
        if (found := curves.effort_for(curve, loss)) is None:
            return None
        effort, cost = effort + weight * found[0], cost + weight * found[1]
    return effort, cost


def _kth_ratio(head: Head, shape: int, task: Task) -> float:
    if not head.tables or not head.tables[shape]:
        return effort_levels.usual_kth_ratio(task.depth / head.rows)
    nearest = curves.around(head.tables[shape], task.depth)
    return sum(
        w * x.kth_ratio * math.pow(task.depth / x.k, effort_levels.KTH_RATIO_POWER)
        for x, w in nearest
    )
