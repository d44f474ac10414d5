"""Decides how each segment is searched."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Final

from swdb.errors import InputError, brief
from swdb.params import SearchParams, count, number
from swdb.search import effort
from swdb.search.filters import Filter, parse
from swdb.search.matching import allowed_rows
from swdb.segments.segment import Head
from swdb.segments.steps import Knobs, pack_step
from swdb.segments.views import View
from swdb_native import layout
from swdb_native.searcher import Plan

DEFAULT_RECALL: Final = 0.95
_MOST_CACHED: Final = 64

# Scoring a row costs about as much as accumulating this many rows of a flat segment.
_ROWS_A_SCORE: Final = 64
# Up to this many rows for each hit wanted, a wave segment's are scored without a look at sketches.
_ROWS_A_HIT: Final = 8
# Up to this many rows, or this share, scanning sketches beats a traversal that most postings fail.
_SKETCH_SCAN_ROWS: Final = 4000
_SKETCH_SCAN_SHARE: Final = 0.02


@dataclass(frozen=True, slots=True)
class Request:
    """A search's options, checked."""

    k: int
    where: Filter | None
    recall: float
    params: SearchParams | None


def check_request(k: object, where: object, recall: object, params: object) -> Request:
    if params is not None and not isinstance(params, SearchParams):
        raise InputError(f"params must be a swdb.SearchParams, not {brief(params)}")
    wanted = number("recall", recall, 1.0)
    if wanted == 0:
        raise InputError("recall must be above 0, and at most 1")
    if params is not None and recall is not DEFAULT_RECALL:
        raise InputError("give recall or params, not both: params takes the place of recall")
    return Request(count("k", k, 0), None if where is None else parse(where), wanted, params)


def plan_for(view: View, k: object, where: object, recall: object, params: object) -> Plan:
    """Plain options are their own key to the cache, so that a repeated search checks nothing."""
    if type(k) is not int or where is not None:
        key: object = check_request(k, where, recall, params)
    elif recall is DEFAULT_RECALL and (params is None or type(params) is SearchParams):
        key = k, params
    elif params is None and type(recall) is float:
        key = k, recall
    else:
        key = check_request(k, where, recall, params)
    plan: Plan | None = view.plans.get(key)
    if plan is None:
        request = key if isinstance(key, Request) else check_request(k, where, recall, params)
        if len(view.plans) >= _MOST_CACHED:
            view.plans.clear()
        plan = view.plans[key] = make_plan(view, request)
    return plan


def make_plan(view: View, request: Request) -> Plan:
    """The largest segment goes first, and its k-th score spares the others most of their work."""
    steps, owners, total = [], [], 0
    for member in sorted(view.members, key=lambda m: (m.entry.kind != "wave", -m.entry.live)):
        allowed, passing = allowed_rows(member, request.where)
        if passing and member.entry.entries and request.k:
            method, knobs = choose_method(member.segment.head, passing, request)
            steps.append(pack_step(member.segment, allowed, method, knobs))
            owners.append((member.segment, allowed))
            total += passing
    heads = [segment.head for segment, _ in owners]
    largest = max((head.largest for head in heads), default=1.0)
    signed = any(head.signed for head in heads)
    k = max(1, min(request.k, total))
    return Plan(b"".join(steps), k, view.manifest.vocabulary, largest, signed, owners)


def choose_method(head: Head, passing: int, request: Request) -> tuple[int, Knobs]:
    """How to search a segment of which this many rows may be hits."""
    if head.kind == "flat" and passing * _ROWS_A_SCORE > head.rows:
        return layout.ACCUMULATE, Knobs()
    if head.kind != "wave" or request.recall == 1:
        return layout.SCAN_ROWS, Knobs()
    if request.params is None:
        knobs = effort.for_recall(head, request.recall, request.k, passing / head.rows)
    else:
        knobs = effort.for_params(head, request.params, request.k)
        if request.where is None:
            return layout.TRAVERSE, knobs
    if passing <= _ROWS_A_HIT * request.k:
        return layout.SCAN_ROWS, Knobs()
    if passing <= max(_SKETCH_SCAN_ROWS, math.ceil(_SKETCH_SCAN_SHARE * head.rows)):
        return layout.SCAN_SKETCHES, knobs
    return layout.TRAVERSE, knobs
