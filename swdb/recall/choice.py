"""How a wave segment is searched, for a recall or for a user's own settings. Pure functions."""

from __future__ import annotations

import math
from typing import Any, Final, NamedTuple, TypeAlias

from swdb.params import SearchParams
from swdb.recall import effort_levels
from swdb.segments import curves
from swdb.segments.segment import Head
from swdb.segments.steps import Knobs
from swdb_native.base import layout

Choice: TypeAlias = tuple[int, Knobs]

METHOD_NAMES: Final = {
    layout.TRAVERSE: "traversal",
    layout.ACCUMULATE: "accumulation",
    layout.BOUND: "exact",
}
# Queries made from rows are only like the app's, so they are held to this share of the loss.
_UNTUNED_MARGINS: Final = {layout.TRAVERSE: 0.75, layout.ACCUMULATE: 0.55}
# A filter may be tied to content in ways that calibration has not seen.
_FILTERED_MARGIN: Final = 0.8
# The effort that fills in for settings that are not given.
_USUAL_EFFORT: Final = 4.5
# The k-th score falls by this power of the number of rows that beat it.
_REACH_POWER: Final = -0.125


class Task(NamedTuple):
    """A search for k hits, which lie among the segment's `depth` best rows, allowed or not."""

    k: int
    depth: float
    filtered: bool


def exact(head: Head, task: Task) -> Choice:
    return layout.BOUND, Knobs(reach=effort_levels.usual_reach(task.depth / head.rows))


def for_recall(head: Head, shape: int, task: Task, recall: float) -> Choice:
    """The cheaper of the methods that calibration found to be enough, or else exact search."""
    table = head.tables[shape] if head.tables else ()
    if not table or recall == 1:
        return exact(head, task)
    options = []
    for method in (layout.TRAVERSE, layout.ACCUMULATE):
        loss = (1 - recall) * (1 if shape in head.tuned else _UNTUNED_MARGINS[method])
        loss *= _FILTERED_MARGIN if task.filtered else 1
        # Hits are as hard to reach as their depth says, and as hard to tell apart as their number.
        found = [_effort(table, method, k, loss) for k in (task.depth, task.k)]
        # Past the deepest anchor, nothing is known of what the pruned lists lose.
        if found[0] and found[1] and (method != layout.TRAVERSE or task.depth < 1.5 * table[-1].k):
            options.append(
                (math.sqrt(found[0][1] * found[1][1]), method, max(found[0], found[1])[0])
            )
    if not options:
        return exact(head, task)
    _, method, effort = min(options)
    return method, effort_levels.knobs_at(
        method, effort, head, shape, task.k, _reach(head, shape, task)
    )


def for_params(head: Head, shape: int, task: Task, params: SearchParams) -> Choice:
    """What is not given follows `heap_factor`, so that lowering it alone skips less of all."""
    adds_up = params.accumulate or not head.postings
    method, factor = layout.ACCUMULATE if adds_up else layout.TRAVERSE, params.heap_factor
    effort, factor_at = (
        _USUAL_EFFORT,
        effort_levels.estimate_factor_at if adds_up else effort_levels.heap_factor_at,
    )
    if factor is not None:
        effort = max(-2.0, (factor_at(0) - factor) / (factor_at(0) - factor_at(1)))
    knobs = effort_levels.knobs_at(method, effort, head, shape, task.k, _reach(head, shape, task))
    if adds_up:
        given: dict[str, Any] = {
            "query_cut": params.query_cut,
            "estimate_factor": factor and min(factor, 1.0),
            "cut_factor": params.list_factor,
        }
    else:
        knobs = knobs._replace(n_knn=head.degree)
        if params.query_cut is not None or factor == 0:
            knobs = knobs._replace(list_factor=0.0)
        if factor == 0:
            knobs = knobs._replace(sketch_factor=0.0, estimate_factor=0.0)
        given = {name: getattr(params, name, None) for name in Knobs._fields}
    return method, knobs._replace(**{name: x for name, x in given.items() if x is not None})


def _effort(
    table: tuple[curves.Anchor, ...], method: int, k: float, loss: float
) -> tuple[float, float] | None:
    effort = cost = 0.0
    for anchor, weight in curves.around(table, k):
        curve = anchor.traversal if method == layout.TRAVERSE else anchor.accumulation
        if (found := curves.effort_for(curve, loss)) is None:
            return None
        effort, cost = effort + weight * found[0], cost + weight * found[1]
    return effort, cost


def _reach(head: Head, shape: int, task: Task) -> float:
    if not head.tables or not head.tables[shape]:
        return effort_levels.usual_reach(task.depth / head.rows)
    anchors = curves.around(head.tables[shape], task.depth)
    return sum(w * x.reach * math.pow(task.depth / x.k, _REACH_POWER) for x, w in anchors)
