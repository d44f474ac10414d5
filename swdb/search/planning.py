"""Decides how each segment is searched."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Final

from swdb.errors import InputError, brief
from swdb.filters.matching import Selection, allowed_rows, selection_of
from swdb.params import SearchParams, count, number
from swdb.recall import choice
from swdb.search import verifying
from swdb.search.idf import frequencies_of
from swdb.search.recalibrating import calibrate_if_needed
from swdb.segments.segment import Head, Segment
from swdb.segments.steps import pack_step
from swdb.segments.views import View
from swdb.storage.transactions import Reader
from swdb_native.plans.plan import Plan
from swdb_native.plans.shapes import EXPANDED, SHAPES
from swdb_native.plans.steps import SCAN, TRAVERSE, Knobs

DEFAULT_RECALL: Final = 0.95
_MOST_CACHED: Final = 64

# Scoring one row costs about as much as adding up the impact lists of this many rows.
_ROWS_A_SCORE: Final = 256
# A search tries harder if a filter or deletes rule out this many times more of its best rows than
# chance would explain.
_REFUSAL_MARGIN: Final = 1.7


@dataclass(frozen=True, slots=True)
class Request:
    """A search's options, after they have been checked."""

    k: int
    where: Selection | None
    recall: float
    params: SearchParams | None


def check_request(k: object, where: object, recall: object, params: object) -> Request:
    if params is not None and not isinstance(params, SearchParams):
        raise InputError(f"params must be an swdb.SearchParams, not {brief(params)}")
    wanted = number("recall", recall, 1.0)
    if wanted == 0:
        raise InputError("recall must be above 0, and at most 1")
    if params is not None and wanted != DEFAULT_RECALL:
        raise InputError("give recall or params, not both: params takes the place of recall")
    return Request(count("k", k, 0), selection_of(where), wanted, params)


def plan_for(
    reader: Reader, view: View, k: object, where: object, recall: object, params: object
) -> Plan:
    """Returns the plan for these options, from the view's cache if possible.

    Options of built-in types are their own cache key, so a repeated search need not check them.
    """
    request = None
    is_plain = type(k) is int and where is None and type(recall) is float
    if is_plain and (params is None or type(params) is SearchParams):
        key: object = k, recall, params
    else:
        request = check_request(k, where, recall, params)
        key = request.k, request.where and request.where.digest, request.params, request.recall
    plan: Plan | None = view.plans.get(key)
    if plan is None:
        if len(view.plans) >= _MOST_CACHED:
            view.plans.clear()
        request = request or check_request(k, where, recall, params)
        plan = view.plans[key] = make_plan(reader, view, request)
    return plan


def make_plan(reader: Reader, view: View, request: Request) -> Plan:
    """Plans the largest segment first, since its knobs serve for all that are accumulated."""
    steps, owners, unverified = [], [], []
    weighting = view.manifest.weighting(view.records)
    matches = allowed_rows(reader, view, request.where)
    matches.sort(key=lambda x: (x.segment_view.entry.kind != "wave", -x.segment_view.entry.live))
    searched = [(x.segment, rows, total) for x, rows, total in matches if x.entry.entries]
    total = sum(passing for _, _, passing in searched)
    rows = sum(segment.head.rows for segment, _, _ in searched)
    for segment, allowed, passing in searched:
        if passing and request.k:
            if request.recall < 1:
                calibrate_if_needed(reader, view, segment)
            choices = choose(segment, passing, total, rows, request)
            bounding = segment.for_weighting(weighting)
            steps += [pack_step(bounding, allowed, method, knobs) for method, knobs in choices]
            owners.append((bounding, allowed))
            if verifying.prepare(segment, traverses=TRAVERSE in [x[0] for x in choices]):
                unverified.append(segment)
    heads = [segment.head for segment, _ in owners]
    largest = max((head.largest for head in heads), default=1.0)
    k = max(1, min(request.k, total))
    plan = Plan(b"".join(steps), k, view.manifest.vocabulary, largest, owners)
    plan.unverified, plan.weighting = unverified, weighting
    plan.idf = frequencies_of(view) if view.manifest.settings.idf else None
    return plan


def choose(
    segment: Segment, passing: int, total: int, rows: int, request: Request
) -> list[choice.Choice]:
    """Chooses how to search a segment, for each shape of query.

    The segment has `passing` of the `total` rows that the search may return, out of `rows`.
    """
    head, k = segment.head, min(request.k, total)
    if head.kind == "buffer" or passing * _ROWS_A_SCORE <= head.rows:
        return [(SCAN, Knobs())] * SHAPES
    is_filtered = request.where is not None and passing < head.rows
    task = choice.Task(k, k * _rounded(head.rows / total), round(_rounded(rows)), is_filtered)
    if head.kind == "flat":
        return [choice.exact(head, task)] * SHAPES
    key, shapes = (task, request.recall, request.params), range(SHAPES)
    choices: list[choice.Choice] | None = segment.choices.get(key)
    if choices is None:
        if request.params is None:
            choices = [choice.for_recall(head, shape, task, request.recall) for shape in shapes]
        else:
            choices = [choice.for_params(head, shape, task, request.params) for shape in shapes]
        if len(segment.choices) >= _MOST_CACHED:
            segment.choices.clear()
        segment.choices[key] = choices
    if passing == head.rows:
        return choices
    refusals = _REFUSAL_MARGIN * (head.rows - passing) / passing
    return [(method, knobs._replace(refusals=refusals)) for method, knobs in choices]


def _rounded(value: float) -> float:
    """Rounds to steps of 10%, so that similar filters and later commits share a cached choice."""
    return math.pow(1.1, round(math.log(value, 1.1)))


def methods_of(head: Head) -> dict[str, str]:
    """Names the method that each common recall uses, for ten hits and a query like SPLADE's."""
    task = choice.Task(10, 10.0, head.rows, filtered=False)
    return {
        str(recall): choice.METHOD_NAMES[choice.for_recall(head, EXPANDED, task, recall)[0]]
        for recall in (0.9, 0.95, 0.99)
    }
