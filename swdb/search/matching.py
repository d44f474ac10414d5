"""Which of a segment's rows pass a filter."""

from __future__ import annotations

from hashlib import blake2b
from typing import Final, NamedTuple

from swdb.search.filters import AllOf, AnyOf, Contains, Filter, Not, Spans, parse
from swdb.segments import bitmaps
from swdb.segments.bitmaps import Bitmap
from swdb.segments.segment import Segment
from swdb.segments.views import Member
from swdb_native import fields

_MOST_CACHED: Final = 64


class Selection(NamedTuple):
    """A filter, and the key by which it is cached: small, however large the filter."""

    filter: Filter
    digest: bytes


def selection_of(where: object) -> Selection | None:
    if where is None:
        return None
    parsed = parse(where)
    return Selection(parsed, blake2b(repr(parsed).encode(), digest_size=16).digest())


def allowed_rows(member: Member, where: Selection | None) -> tuple[Bitmap | None, int]:
    """The live rows that pass, or None for all rows, and how many they are."""
    if where is None:
        return member.live, member.entry.live
    segment = member.segment
    passing = segment.matches.get(where.digest)
    if passing is None:
        passing = _passing(segment, where.filter)
        if len(segment.matches) >= _MOST_CACHED:
            segment.matches.clear()
        segment.matches[where.digest] = passing
    allowed = passing if member.live is None else passing & member.live
    return allowed, bitmaps.count(allowed)


def _passing(segment: Segment, where: Filter) -> Bitmap:
    rows = segment.head.rows
    bitmap = bitmaps.full(rows) if isinstance(where, Not | AllOf) else bitmaps.empty(rows)
    match where:
        case Spans(spans):
            fields.mark_spans(segment.address, spans, bitmap)
        case Contains(low, high, needle):
            fields.mark_containing(segment.address, low, high, needle, bitmap)
        case Not(part):
            bitmap ^= _passing(segment, part)
        case AllOf(parts):
            for part in parts:
                bitmap &= _passing(segment, part)
        case AnyOf(parts):
            for part in parts:
                bitmap |= _passing(segment, part)
    return bitmap
