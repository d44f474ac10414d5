"""Decides how each segment is searched."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import Final

from swdb.filters.matching import allowed_rows
from swdb.params import SearchParams
from swdb.recall import choice
from swdb.search import lengths, verifying
from swdb.search.groups import Groups
from swdb.search.idf import frequencies_of
from swdb.search.options import Listing, Request, check_request
from swdb.search.recalibrating import calibrate_if_needed
from swdb.segments.segment import Head, Segment
from swdb.segments.steps import pack_step
from swdb.segments.views import View
from swdb.storage.transactions import Reader
from swdb_native.plans.plan import Plan
from swdb_native.plans.shapes import EXPANDED, SHAPES
from swdb_native.plans.steps import ACCUMULATE, SCAN, SKIP, TRAVERSE, Knobs

_MOST_CACHED: Final = 64

# Scoring one row costs about as much as adding up the impact lists of this many rows.
_ROWS_A_SCORE: Final = 256
# A search tries harder if a filter or deletes rule out this many times more of its best rows than
# chance would explain.
_REFUSAL_MARGIN: Final = 1.7


def plan_for(
    reader: Reader,
    view: View,
    k: object,
    where: object,
    recall: object,
    params: object,
    listing: Listing | None = None,
) -> Plan:
    """Returns the plan for these options, from the view's cache if possible.

    Options of built-in types are their own cache key, so a repeated search need not check them.
    """
    request = None
    is_plain = type(k) is int and where is None and type(recall) is float
    if is_plain and (params is None or type(params) is SearchParams):
        key: object = k, recall, params, listing
    else:
        request = check_request(k, where, recall, params, listing)
        digest = request.where and request.where.digest
        key = request.k, request.recall, request.params, listing, digest
    plan: Plan | None = view.plans.get(key)
    if plan is None:
        if len(view.plans) >= _MOST_CACHED:
            view.plans.clear()
        request = request or check_request(k, where, recall, params, listing)
        plan = view.plans[key] = make_plan(reader, view, request)
    return plan


def make_plan(reader: Reader, view: View, request: Request) -> Plan:
    planner, listing = Planner(reader, view, request), request.listing
    k, groups = request.k + (listing.offset or 0), planner.groups
    k = k if groups is None else min(k, groups.most() or k)
    plan = planner.make(replace(planner.request, k=k), groups)
    plan.source, plan.offset, plan.lowest = planner, listing.offset or 0, listing.min_score
    plan.idf = frequencies_of(view) if view.manifest.settings.idf else None
    return plan


class Planner:
    """Makes the plans for one request, which number the rows alike. Any thread may use it."""

    def __init__(self, reader: Reader, view: View, request: Request) -> None:
        if request.listing.offset is not None:  # Only exact pages agree with each other.
            request = replace(request, recall=1.0, params=None)
        self.request = request
        self.settings = view.manifest.settings
        self._vocabulary = view.manifest.vocabulary
        self._weighting = view.manifest.weighting(view.records)
        self._segments = view.segments
        self._plans: dict[tuple[int, float | None], Plan] = {}
        # The largest wave segment comes first, since its knobs serve for all that are accumulated.
        matches = allowed_rows(reader, view, request.where)
        matches.sort(
            key=lambda x: (x.segment_view.entry.kind != "wave", -x.segment_view.entry.live)
        )
        self._searched = [
            (x.segment, rows, total) for x, rows, total in matches if total * request.k
        ]
        self._rows = sum(x.entry.rows for x, _, _ in matches if x.entry.entries)
        if request.recall < 1:
            for segment, _, _ in self._searched:
                calibrate_if_needed(reader, view, segment)
        self.groups = None
        if (field := request.listing.group_by) is not None:
            self.groups = Groups([(segment, rows) for segment, rows, _ in self._searched], field)

    @cached_property
    def is_signed(self) -> bool:
        return any(segment.head.signed for segment, _, _ in self._searched)

    @cached_property
    def longest_dense(self) -> float:
        """Is 1 for cosines. It also verifies the codes, so a dense search must ask for it first."""
        for segment, _, _ in self._searched:
            segment.verify(("dense",))
        return 1.0 if self.settings.metric == "cosine" else lengths.longest(self._segments)

    def plan_of(self, k: int, recall: float | None = None) -> Plan:
        """Returns a plan for the k best rows, whatever their groups and scores."""
        if (plan := self._plans.get((k, recall))) is None:
            request = replace(self.request, k=k, recall=recall or self.request.recall)
            # Another thread's plan must stay, since a dense search keeps only addresses in it.
            plan = self._plans.setdefault((k, recall), self.make(request, None))
        return plan

    def make(self, request: Request, groups: Groups | None) -> Plan:
        steps, owners, unverified = [], [], []
        searched = self._searched
        with_terms = sum(passing for segment, _, passing in searched if segment.head.entries)
        for segment, allowed, passing in searched:
            choices = choose(segment, passing, with_terms, self._rows, request)
            if groups is not None:
                choices = list(map(_for_groups, choices))
            bounding = segment.for_weighting(self._weighting)
            steps += [pack_step(bounding, allowed, method, knobs) for method, knobs in choices]
            owners.append((bounding, allowed))
            if verifying.prepare(segment, traverses=TRAVERSE in [x[0] for x in choices]):
                unverified.append(segment)
        largest = max([segment.head.largest for segment, _ in owners], default=0) or 1.0
        k = max(1, min(request.k, sum(passing for _, _, passing in searched)))
        plan = Plan(b"".join(steps), k, self._vocabulary, largest, owners)
        plan.unverified, plan.weighting = unverified, self._weighting
        if groups is not None:
            plan.set_groups([x.keys for x in groups.segments])
            groups.first_numbers = plan.first_numbers()
        return plan


def _for_groups(chosen: choice.Choice) -> choice.Choice:
    """Sketches cannot tell which group is the k-th best, so every candidate is scored exactly."""
    method, knobs = chosen
    return ACCUMULATE if method == TRAVERSE else method, knobs._replace(sketch_factor=0.0)


def choose(
    segment: Segment, passing: int, total: int, rows: int, request: Request
) -> list[choice.Choice]:
    """Chooses how to search a segment, for each shape of query.

    The segment has `passing` of the `total` rows that the search may return, out of `rows`.
    """
    head, k = segment.head, min(request.k, total)
    if head.kind == "buffer" or passing * _ROWS_A_SCORE <= head.rows:
        return [(SCAN, Knobs())] * SHAPES
    if not head.entries:
        return [(SKIP, Knobs())] * SHAPES
    # Tuning measured neither filters nor groups.
    is_filtered = request.where is not None and passing < head.rows
    is_filtered = is_filtered or request.listing.group_by is not None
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
