"""Gathers the figures that `Collection.stats` reports about a collection's contents."""

from __future__ import annotations

from typing import Any

from swdb.search import lengths
from swdb.search.planning import methods_of
from swdb.segments.segment import STRUCTURES
from swdb.segments.views import SegmentView, View


def describe(view: View) -> dict[str, Any]:
    described, sizes = (
        view.manifest,
        [segment_view.segment.sizes() for segment_view in view.segments],
    )
    figures: dict[str, Any] = {
        "records": view.records,
        "deleted": sum(entry.deleted for entry in described.segments),
        "settings": described.settings.as_dict(),
        "terms": {"kind": described.term_kind, "count": described.vocabulary},
        "bytes": {name: sum(size[name] for size in sizes) for name in STRUCTURES}
        | {"payloads": described.payload_bytes},
        "segments": [_segment(segment_view) for segment_view in view.segments],
    }
    if described.settings.dense_size:
        records, longest = lengths.count(view.segments), lengths.longest(view.segments)
        figures["dense"] = {"records": records, "longest": longest}
    return figures


def _segment(segment_view: SegmentView) -> dict[str, Any]:
    entry, head = segment_view.entry, segment_view.segment.head
    size = sum(segment_view.segment.sizes().values())
    figures = {"kind": entry.kind, "rows": entry.rows, "deleted": entry.deleted, "bytes": size}
    if entry.kind != "wave":
        return figures
    return figures | {"tuned": bool(head.tuned), "methods": methods_of(head)}
