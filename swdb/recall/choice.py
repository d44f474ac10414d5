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
# Queries made from rows only resemble real ones, so an untuned segment aims at this share of the
# loss that was asked for. A smaller share misses the target less often, and is slower.
_UNTUNED_MARGIN: Final = 0.75
# A filter may depend on content in ways that calibration has not seen, so it has a margin too.
_FILTERED_MARGIN: Final = 0.8
# A segment that holds only a share of the hits contributes its best rows, which it misses less
# often than the rest of its own top k. Its loss may therefore be higher, by this power of that
# share.
_SHARE_POWER: Final = 0.35
_MOST_LOSS: Final = 0.5
# What the pruned lists lose is unknown past the largest k that was measured, so traversal is used
# only up to this multiple of it.
_MOST_EXTRAPOLATION: Final = 1.5
# Settings that a user leaves out follow this effort, or the effort that `heap_factor` implies.
_USUAL_EFFORT: Final = 4.5
_LOWEST_EFFORT: Final = -2.0
# `list_factor` is the cut of one list, and `cut_factor` is the norm of all their cuts. This ratio
# holds for a query that has nine lists of about the same length.
_CUT_PER_LIST_FACTOR: Final = 3.0


class Task(NamedTuple):
    """A search for k hits, which lie among the segment's `depth` best rows, allowed or not."""

    k: int
    depth: float
    filtered: bool


def exact(head: Head, task: Task) -> Choice:
    return BOUND, Knobs(kth_ratio=effort_levels.usual_kth_ratio(task.depth / head.rows))


def for_recall(head: Head, shape: int, task: Task, recall: float) -> Choice:
    """Returns the cheapest method that calibration found to be enough, or else exact search."""
    table = head.tables[shape] if head.tables else ()
    if not table or recall == 1:
        return exact(head, task)
    options = []
    for method in (TRAVERSE, ACCUMULATE):
        loss = (1 - recall) * (1 if shape in head.tuned else _UNTUNED_MARGIN)
        loss *= _FILTERED_MARGIN if task.filtered else 1
        loss = min(_MOST_LOSS, loss * max(1.0, task.k / task.depth) ** _SHARE_POWER)
        # The hits' depth decides how hard they are to find, and their number how hard to rank.
        found = [_effort(table, method, k, loss) for k in (max(task.depth, task.k), task.k)]
        is_measured = method != TRAVERSE or task.depth < _MOST_EXTRAPOLATION * table[-1].k
        if found[0] and found[1] and is_measured:
            options.append(
                (math.sqrt(found[0][1] * found[1][1]), method, max(found[0], found[1])[0])
            )
    if not options:
        return exact(head, task)
    _, method, effort = min(options)
    return method, effort_levels.knobs_at(
        method, effort, head, shape, task.k, _kth_ratio(head, shape, task)
    )


def for_params(head: Head, shape: int, task: Task, params: SearchParams) -> Choice:
    """Returns the user's settings. Those not given follow `heap_factor`, so it works alone."""
    method = ACCUMULATE if params.accumulate or not head.postings else TRAVERSE
    effort, factor = _USUAL_EFFORT, params.heap_factor
    if factor is not None:
        scale = effort_levels.ESTIMATE_FACTOR if params.accumulate else effort_levels.HEAP_FACTOR
        effort = max(_LOWEST_EFFORT, scale.effort_of(factor))
    knobs = effort_levels.knobs_at(
        method, effort, head, shape, task.k, _kth_ratio(head, shape, task)
    )
    if not params.accumulate:
        knobs = knobs._replace(n_knn=head.degree)
    if params.query_cut is not None or factor == 0:
        knobs = knobs._replace(list_factor=0.0)
    if factor == 0:
        knobs = knobs._replace(estimate_factor=0.0)
    if factor == 0 or (params.accumulate and params.list_factor == 0):
        knobs = knobs._replace(sketch_factor=0.0)
    given: dict[str, Any] = {name: getattr(params, name, None) for name in Knobs._fields}
    if method == ACCUMULATE:
        given["cut_factor"] = params.list_factor and _CUT_PER_LIST_FACTOR * params.list_factor
    if params.accumulate:
        given["estimate_factor"] = factor and min(factor, 1.0)
    return method, knobs._replace(**{name: x for name, x in given.items() if x is not None})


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
