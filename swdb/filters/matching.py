"""Finds the rows of a segment that match a filter."""

from __future__ import annotations

from hashlib import blake2b
from typing import Final, NamedTuple

import numpy as np

from swdb.filters import field_keys, long_keys
from swdb.filters.language import AllOf, AnyOf, Contains, FieldUse, Filter, Not, Spans, parse
from swdb.segments import bitmaps, lookup
from swdb.segments.assembly import Ints
from swdb.segments.bitmaps import Bitmap
from swdb.segments.segment import Segment
from swdb.segments.views import SegmentView, View
from swdb.storage.records import RecordTable
from swdb.storage.transactions import Reader
from swdb_native.rows import fields, rows

_MOST_CACHED: Final = 64
# Marking fewer rows than this is too quick to be worth a shortcut.
_MANY_ROWS: Final = 1000


class Selection(NamedTuple):
    """A parsed filter, a short digest under which it is cached, and the fields that it uses."""

    filter: Filter
    digest: bytes
    uses: set[FieldUse]


def selection_of(where: object) -> Selection | None:
    if where is None or type(where) is Selection:
        return where
    uses: set[FieldUse] = set()
    parsed = parse(where, uses)
    return Selection(parsed, blake2b(repr(parsed).encode(), digest_size=16).digest(), uses)


class Allowed(NamedTuple):
    """The live rows of one segment that pass a filter."""

    segment_view: SegmentView
    rows: Bitmap | None  # None stands for all rows.
    total: int


def allowed_rows(reader: Reader, view: View, where: Selection | None) -> list[Allowed]:
    if where is None:
        return [Allowed(x, x.live, x.entry.live) for x in view.segments]
    found = []
    for segment_view in view.segments:
        live, matches = segment_view.live, segment_view.segment.matches
        match: _Match | None = matches.get(where.digest)
        if match is None or not match.covers(segment_view):
            segment_view.segment.verify(("fields",))
            matcher = _Matcher(reader, view.table, segment_view)
            match = _Match(matcher.passing(where.filter), matcher.undecided)
            if len(matches) >= _MOST_CACHED:
                matches.clear()
            matches[where.digest] = match
        allowed = match.passing if live is None else match.passing & live
        found.append(Allowed(segment_view, allowed, bitmaps.count(allowed)))
    return found


def keys_pass(where: Filter, keys: list[bytes]) -> bool:
    """Tells whether the record that has these uncut field keys passes a filter."""
    match where:
        case Not(part):
            return not keys_pass(part, keys)
        case AllOf(parts):
            return all(keys_pass(part, keys) for part in parts)
        case AnyOf(parts):
            return any(keys_pass(part, keys) for part in parts)
    return True in [long_keys.passes(where, key) for key in keys]


class _Match(NamedTuple):
    passing: Bitmap
    # These rows needed their metadata, but had been deleted. An older snapshot may still see them.
    undecided: Bitmap | None

    def covers(self, segment_view: SegmentView) -> bool:
        return self.undecided is None or not (self.undecided & segment_view.live_rows()).any()


class _Matcher:
    def __init__(self, reader: Reader, table: RecordTable, segment_view: SegmentView) -> None:
        self._reader = reader
        self._table = table
        self._segment_view = segment_view
        self.undecided: Bitmap | None = None

    def passing(self, where: Filter) -> Bitmap:
        segment = self._segment_view.segment
        if isinstance(where, Spans):
            bitmap = _in_spans(segment, where)
            if spans := long_keys.doubtful_spans(where):
                self._decide(where, _marked(segment, _places(segment, spans)), bitmap)
            return bitmap
        count = segment.head.rows
        bitmap = bitmaps.full(count) if isinstance(where, Not | AllOf) else bitmaps.empty(count)
        match where:
            case Contains(low, high, needle):
                doubtful = bitmaps.empty(count)
                fields.mark_containing(segment.address, low, high, needle, bitmap)
                fields.mark_long(segment.address, low, high, long_keys.CUT_BYTES, doubtful)
                self._decide(where, doubtful, bitmap)
            case Not(part):
                bitmap ^= self.passing(part)
            case AllOf(parts):
                for part in _with_ranges_joined(segment, parts):
                    bitmap &= self.passing(part)
            case AnyOf(parts):
                for part in parts:
                    bitmap |= self.passing(part)
        return bitmap

    def _decide(self, where: Spans | Contains, doubtful: Bitmap, bitmap: Bitmap) -> None:
        """Corrects the bitmap for rows with cut keys, by testing their stored ids and metadata."""
        if not doubtful.any():
            return
        live = self._segment_view.live_rows()
        if (deleted := doubtful & ~live).any():
            self.undecided = deleted if self.undecided is None else self.undecided | deleted
        tested = bitmaps.to_rows(doubtful & live).tolist()
        failing = [row for row in tested if not self._passes(where, row)]
        bitmap[:] = bitmaps.without(bitmap | doubtful, np.array(failing, np.int64))

    def _passes(self, where: Spans | Contains, row: int) -> bool:
        address = self._segment_view.segment.row_at(row)
        metadata, _ = lookup.payload_at(self._reader, self._table, address)
        return keys_pass(where, field_keys.record_keys(rows.id_of(address), metadata))


def _in_spans(segment: Segment, where: Spans) -> Bitmap:
    """Returns the rows with a key in the spans. If most match, it marks the rest and inverts."""
    places = _places(segment, where.spans)
    count = int(places[1::2].sum() - places[::2].sum())
    if where.path and count > max(_MANY_ROWS, segment.head.rows // 2):
        column = _column(segment, where.path)
        if column.is_single:
            return column.rows ^ _marked(segment, np.r_[column.first, places, column.end])
    return _marked(segment, places)


def _with_ranges_joined(segment: Segment, parts: tuple[Filter, ...]) -> list[Filter]:
    """Joins a lower and an upper bound on one field into a single range.

    That is only right if no row has several values in the field, as each could satisfy one bound.
    """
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
    is_single: bool  # True if no row has more than one value in the field.


def _column(segment: Segment, path: bytes) -> _Column:
    column: _Column | None = segment.columns.get(path)
    if column is None:
        low, high = field_keys.ALL_KINDS
        places = _places(segment, ((path + low, path + high),))
        (first, end), marked = places.tolist(), _marked(segment, places)
        if len(segment.columns) >= _MOST_CACHED:
            segment.columns.clear()
        column = segment.columns[path] = _Column(
            first, end, marked, bitmaps.count(marked) == end - first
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
