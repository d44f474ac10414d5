"""Which of a segment's rows pass a filter."""

from __future__ import annotations

from hashlib import blake2b
from typing import Final, NamedTuple

import numpy as np

from swdb.filters import field_keys
from swdb.filters.language import AllOf, AnyOf, Contains, FieldUse, Filter, Not, Spans, parse
from swdb.segments import bitmaps
from swdb.segments.assembly import Ints
from swdb.segments.bitmaps import Bitmap
from swdb.segments.segment import Segment
from swdb.segments.views import SegmentView
from swdb_native.rows import fields

_MOST_CACHED: Final = 64
# Marking fewer rows than this is too quick to be worth a shortcut.
_MANY_ROWS: Final = 1000


class Selection(NamedTuple):
    """A filter, and the key by which it is cached: small, however large the filter."""

    filter: Filter
    digest: bytes
    uses: set[FieldUse]


def selection_of(where: object) -> Selection | None:
    if where is None or type(where) is Selection:
        return where
    uses: set[FieldUse] = set()
    parsed = parse(where, uses)
    return Selection(parsed, blake2b(repr(parsed).encode(), digest_size=16).digest(), uses)


def allowed_rows(segment_view: SegmentView, where: Selection | None) -> tuple[Bitmap | None, int]:
    """The live rows that pass, or None for all rows, and how many they are."""
    if where is None:
        return segment_view.live, segment_view.entry.live
    segment = segment_view.segment
    passing = segment.matches.get(where.digest)
    if passing is None:
        passing = _passing(segment, where.filter)
        if len(segment.matches) >= _MOST_CACHED:
            segment.matches.clear()
        segment.matches[where.digest] = passing
    allowed = passing if segment_view.live is None else passing & segment_view.live
    return allowed, bitmaps.count(allowed)


def _passing(segment: Segment, where: Filter) -> Bitmap:
    if isinstance(where, Spans):
        return _in_spans(segment, where)
    rows = segment.head.rows
    bitmap = bitmaps.full(rows) if isinstance(where, Not | AllOf) else bitmaps.empty(rows)
    match where:
        case Contains(low, high, needle):
            fields.mark_containing(segment.address, low, high, needle, bitmap)
        case Not(part):
            bitmap ^= _passing(segment, part)
        case AllOf(parts):
            for part in _with_ranges_joined(segment, parts):
                bitmap &= _passing(segment, part)
        case AnyOf(parts):
            for part in parts:
                bitmap |= _passing(segment, part)
    return bitmap


def _in_spans(segment: Segment, where: Spans) -> Bitmap:
    """Where most of a field's rows pass, the others are fewer to mark."""
    places = _places(segment, where.spans)
    count = int(places[1::2].sum() - places[::2].sum())
    if where.path and count > max(_MANY_ROWS, segment.head.rows // 2):
        column = _column(segment, where.path)
        if column.is_single:
            return column.rows ^ _marked(segment, np.r_[column.first, places, column.end])
    return _marked(segment, places)


def _with_ranges_joined(segment: Segment, parts: tuple[Filter, ...]) -> list[Filter]:
    """A lower and an upper bound are one range, unless a row could pass each by another value."""
    joined: list[Filter] = []
    for part in parts:
        last = joined[-1] if joined else None
        if (
            isinstance(part, Spans)
            and isinstance(last, Spans)
            and part.path is not None
            and (part.path, len(part.spans), len(last.spans)) == (last.path, 1, 1)
            and segment.head.rows > _MANY_ROWS
            and _column(segment, part.path).is_single
        ):
            lows, highs = zip(*part.spans, *last.spans, strict=True)
            joined[-1] = Spans(((max(lows), max(*lows, min(highs))),), part.path)
        else:
            joined.append(part)
    return joined


class _Column(NamedTuple):
    """A field's keys in one segment."""

    first: int
    end: int
    rows: Bitmap
    is_single: bool  # Whether no row has two.


def _column(segment: Segment, path: bytes) -> _Column:
    column: _Column | None = segment.columns.get(path)
    if column is None:
        low, high = field_keys.ALL_KINDS
        places = _places(segment, ((path + low, path + high),))
        (first, end), rows = places.tolist(), _marked(segment, places)
        if len(segment.columns) >= _MOST_CACHED:
            segment.columns.clear()
        column = segment.columns[path] = _Column(
            first, end, rows, bitmaps.count(rows) == end - first
        )
    return column


def _places(segment: Segment, spans: tuple[tuple[bytes, bytes], ...]) -> Ints:
    places = np.empty(2 * len(spans), np.int64)
    fields.find_spans(segment.address, spans, places)
    return places


def _marked(segment: Segment, places: Ints) -> Bitmap:
    bitmap = bitmaps.empty(segment.head.rows)
    fields.mark_places(segment.address, places, len(places) // 2, bitmap)
    return bitmap
