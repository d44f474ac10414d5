"""Finds whole records: by id, and by filter in the order of their serials."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Final

from swdb.filters.matching import Selection, allowed_rows
from swdb.results import Record
from swdb.segments import bitmaps
from swdb.segments.views import Member, Source, View, bitmap_address
from swdb.storage.store import Store
from swdb.storage.transactions import Reader
from swdb_native.base import layout
from swdb_native.rows import rows

# A scan finds this many rows at a time. It holds no transaction while the caller has control.
_PAGE: Final = 256


def get_many(reader: Reader, source: Source, ids: Sequence[int | str]) -> list[Record | None]:
    view = source.view(reader)
    serials = source.table.serials(reader, ids)
    return [None if x is None else _record(reader, source, _row(view, x)) for x in serials]


def count(view: View, where: Selection | None) -> int:
    return sum(allowed_rows(member, where)[1] for member in view.members)


def places(
    reader: Reader, source: Source, ids: Sequence[int | str] | None, where: Selection | None
) -> Iterator[tuple[Member, int]]:
    """The live rows that pass, of those with these distinct ids."""
    view = source.view(reader)
    allowed = {member: allowed_rows(member, where)[0] for member in view.members}
    if ids is None:
        for member, bitmap in allowed.items():
            for row in bitmaps.members(member.live_rows() if bitmap is None else bitmap).tolist():
                yield member, row
        return
    for serial in source.table.serials(reader, ids):
        if serial is not None:
            member, row = view.locate(serial)
            if (bitmap := allowed[member]) is None or bitmaps.has(bitmap, row):
                yield member, row


def scan(store: Store, source: Source, where: Selection | None, end: int) -> Iterator[Record]:
    """Each record with a serial below `end` that passes when its turn comes, as it is then."""
    serial, size = 0, _PAGE
    listed: View | None = None
    page: list[tuple[int, int]] = []
    while True:
        with store.read() as reader:
            view = source.view(reader)
            if view is not listed or not page:
                # A caller who writes at each step would waste a whole page each time.
                size = 1 if page or (listed and view is not listed) else min(2 * size, _PAGE)
                listed, page = view, _page(view, where, serial, size)
            if not page or page[-1][0] >= end:
                return
            serial, row = page.pop()
            record = _record(reader, source, row)
        serial += 1
        yield record


def _page(view: View, where: Selection | None, serial: int, size: int) -> list[tuple[int, int]]:
    """The serials and addresses of the next rows, last first."""
    found: list[tuple[int, int]] = []
    for member in view.members:
        allowed, _ = allowed_rows(member, where)
        found += rows.rows_from(member.segment.address, bitmap_address(allowed), serial, size)
    return sorted(found)[:size][::-1]


def _row(view: View, serial: int) -> int:
    member, row = view.locate(serial)
    return rows.row_at(member.segment.address, row)


def _record(reader: Reader, source: Source, row: int) -> Record:
    numbers, weights = rows.entries_of(row)
    vector = dict(zip(source.terms.terms_of(reader, numbers), weights, strict=True))
    if rows.flags_of(row) & layout.ROW_PAYLOAD:
        return Record(rows.id_of(row), vector, *source.table.payload(reader, rows.serial_of(row)))
    return Record(rows.id_of(row), vector, None, None)
