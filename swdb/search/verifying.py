"""Decides when a segment stops checking pages as it reads them, and raises on damage.

The first searches read only what they need, one page at a time. That is slow for each byte, so a
segment that stays in use is read and verified whole, if its collection fits in memory.
"""

from __future__ import annotations

from typing import Final

from swdb.segments.segment import Segment
from swdb.segments.views import View
from swdb.storage import damage
from swdb.system.machine import memory_bytes
from swdb_native.base import pages
from swdb_native.plans.plan import Plan

# A segment is read whole once this share of its pages has been read singly, which from a disk takes
# longer than reading all of it, or after this many searches. Lower values reach the full speed
# sooner, but make a short-lived process read more than it needs.
_SHARE_OF_PAGES: Final = 1 / 8
_SEARCHES: Final = 400
_SHARE_OF_MEMORY: Final = 0.6
_SEARCHED: Final = ("rows", "impacts", "sketches", "graph")


def prepare(segment: Segment, *, traverses: bool) -> bool:
    """Makes a segment safe to search. Returns whether the search must check pages as it goes."""
    segment.verify_unguarded((*_SEARCHED, "lists") if traverses else _SEARCHED)
    return bool(segment.guarded())


def before_searches(view: View, plan: Plan, count: int) -> None:
    for segment in plan.unverified:
        segment.searches += count
        guarded = segment.guarded()
        read = sum([int(pages.verified_count(x.guard)) for x in guarded]) * pages.PAGE_BYTES
        is_due = segment.searches > _SEARCHES or read > _SHARE_OF_PAGES * _size(segment)
        if is_due and _fits_memory(view):
            segment.verify(_SEARCHED)
    plan.unverified = [segment for segment in plan.unverified if segment.guarded()]


def after_searches(segments: list[Segment]) -> None:
    """A search that meets damage ends early, so its hits must not be returned."""
    for array in [x for segment in segments for x in segment.guarded()]:
        if pages.has_met_damage(array.guard):
            raise damage.error(array.unverified[0].problem)


def _fits_memory(view: View) -> bool:
    return sum([_size(x.segment) for x in view.segments]) <= _SHARE_OF_MEMORY * memory_bytes()


def _size(segment: Segment) -> int:
    return sum([array.size for array in segment.arrays.values()])
