"""The knobs of a wave search, for a recall or for a user's own settings."""

from __future__ import annotations

from swdb.params import SearchParams
from swdb.segments.segment import Head
from swdb.segments.steps import Knobs

HOPS = 1
SCAN = float("inf")


def for_recall(head: Head, recall: float, k: int, share: float) -> Knobs:
    return Knobs(20, head.degree, 2, True, 0.55, 0.08, 0.8, SCAN)


def for_params(head: Head, params: SearchParams, k: int) -> Knobs:
    default = for_recall(head, 0.95, k, 1.0)
    heap_factor = default.heap_factor if params.heap_factor is None else params.heap_factor
    knobs = default._replace(
        heap_factor=heap_factor,
        list_factor=default.list_factor if params.query_cut is None and heap_factor else 0.0,
        sketch_factor=min(default.sketch_factor, 1.5 * heap_factor),
        hops=HOPS,
    )
    given = {name: getattr(params, name) for name in SearchParams.__slots__}
    return knobs._replace(**{name: value for name, value in given.items() if value is not None})
