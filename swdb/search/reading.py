"""Counts and lists the records that pass a filter."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Final

from swdb.errors import NotFoundError
from swdb.filters.matching import Selection, allowed_rows
from swdb.results import Record
from swdb.segments import bitmaps
from swdb.segments.lookup import record_at
from swdb.segments.views import OpenCollection, OpenCollections, SegmentView, View, bitmap_address
from swdb.storage.store import Store
from swdb.storage.transactions import Reader
from swdb_native.rows import rows

# A scan finds this many rows at a time. It holds no transaction while the caller has control.
_PAGE: Final = 256


def count(reader: Reader, collection: OpenCollection, where: Selection | None) -> int:
    view = collection.view(reader)
    if where is None:
        return view.records
    return sum([x.total for x in allowed_rows(reader, view, where)])


def places(
    reader: Reader,
    collection: OpenCollection,
    ids: Sequence[int | str] | None,
    where: Selection | None,
) -> Iterator[tuple[SegmentView, int]]:
    """Yields the live rows that match the filter and, if `ids` is given, have one of those ids.

    The ids must be distinct.
    """
    view = collection.view(reader)
    allowed = {x.segment_view: x.rows for x in allowed_rows(reader, view, where)}
    if ids is None:
        for segment_view, bitmap in allowed.items():
            for row in bitmaps.to_rows(
                segment_view.live_rows() if bitmap is None else bitmap
            ).tolist():
                yield segment_view, row
        return
    for serial in collection.table.serials(reader, ids):
        if serial is not None:
            segment_view, row = view.locate(serial)
            if (bitmap := allowed[segment_view]) is None or bitmaps.has(bitmap, row):
                yield segment_view, row


def scan(
    store: Store,
    collections: OpenCollections,
    collection: OpenCollection,
    where: Selection | None,
    end: int,
) -> Iterator[Record]:
    """Yields the matching records with serials below `end`, reading each when it is reached."""
    serial, size = 0, _PAGE
    listed: View | None = None
    page: list[tuple[int, int]] = []
    while True:
        with store.read() as reader:
            try:
                view = collection.view(reader)
            except NotFoundError:  # A rebuild keeps the serials, so the scan can go on.
                collection = collections.successor(reader, collection) or collection
                view = collection.view(reader)
            if view is not listed or not page:
                # A caller who writes at each step would waste a whole page each time.
                size = 1 if page or (listed and view is not listed) else min(2 * size, _PAGE)
                listed, page = view, _page(reader, view, where, serial, size)
                if len(page) > 1 and view.manifest.payload_bytes:
                    collection.table.read_ahead(reader, [x for x, _ in page])
            if not page or page[-1][0] >= end:
                return
            serial, row = page.pop()
            record = record_at(reader, collection, row)
        serial += 1
        yield record


def _page(
    reader: Reader, view: View, where: Selection | None, serial: int, size: int
) -> list[tuple[int, int]]:
    """Returns the serials and addresses of the next rows, in reverse order."""
    found: list[tuple[int, int]] = []
    for segment_view, allowed, _ in allowed_rows(reader, view, where):
        segment = segment_view.segment
        if where is None and serial >= _PAGE:  # Such a scan is likely to read every row.
            segment.verify(("rows",))
        if (more := rows.rows_from(segment.address, bitmap_address(allowed), serial, size)) is None:
            raise segment.damage_to_rows()
        found += more
    return sorted(found)[:size][::-1]
