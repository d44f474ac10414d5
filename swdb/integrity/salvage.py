"""Finds the whole records of a damaged collection, trusting no value whose checksum is wrong.

The table of ids names each record's row by serial and signature, and a row is recognised by its
signature wherever it lies. So either a record's entry or its segment is enough to find it.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from swdb.errors import CorruptionError
from swdb.integrity.records import listing_of
from swdb.results import Record, with_dense
from swdb.segments import bitmaps
from swdb.segments.lookup import dense_at, payload_at
from swdb.segments.segment import may_hold_rows, open_segment
from swdb.storage import keys
from swdb.storage.manifest import Manifest
from swdb.storage.records import Listing, RecordTable
from swdb.storage.terms import MOST_TERMS, Terms
from swdb.storage.transactions import Reader
from swdb_native.base import memory, values
from swdb_native.rows import rows


class Salvage:
    """The records that can be saved. Create it before any write, as it keeps raw addresses."""

    def __init__(
        self, reader: Reader, collection: int, described: Manifest | None, unsound: list[bytes]
    ) -> None:
        """The `unsound` values are searched too, since their keys may not say what they hold."""
        self._reader = reader
        self._table = RecordTable(collection)
        by_term, by_number = Terms(collection).halves(reader)
        self._terms = by_term | by_number
        prefix = keys.collection(collection) + keys.SEGMENTS
        holders = {*filter(may_hold_rows, reader.keys(prefix)), *unsound}
        self._rows = dict(_whole_rows(reader, holders))
        listings = list(self._table.listings(reader))
        wanted = {x.id: x for x in _live_rows(reader, prefix, described)}
        sound = {x.id: x for x in listings if x.signature is not None}
        # A damaged entry usually still has either the right id or the right serial.
        unlisted = {x.serial for id, x in wanted.items() if id not in sound}
        damaged = (x for x in listings if x.signature is None and x.serial not in unlisted)
        wanted = {x.id: x for x in damaged} | wanted | sound
        self._wanted = sorted(wanted.values(), key=lambda listing: listing.serial)
        self.lost: list[int | str | None] = []

    def records(self) -> Iterator[Record]:
        """Yields the undamaged records in order of serial, and adds the others' ids to `lost`."""
        for listing in self._wanted:
            try:
                yield self._record(self._rows[listing])
            except (KeyError, CorruptionError):
                if listing.id is not None:
                    self.lost.append(listing.id)

    def _record(self, row: int) -> Record:
        numbers, weights = rows.entries_of(row)
        vector = dict(zip(map(self._terms.__getitem__, numbers), weights, strict=True))
        record = Record(rows.id_of(row), vector, *payload_at(self._reader, self._table, row))
        return with_dense(record, dense_at(row))


def _whole_rows(reader: Reader, holders: set[bytes]) -> Iterator[tuple[Listing, int]]:
    for key in holders:
        if value := reader.raw.get(key):
            start = memory.address_of(value)
            for row in rows.find_whole(start, start + len(value)):
                with suppress(UnicodeError):
                    yield listing_of(row), row


def _live_rows(reader: Reader, prefix: bytes, described: Manifest | None) -> Iterator[Listing]:
    """Yields the live rows of the segments whose heads, rows and bitmaps are undamaged."""
    counts = {x.number: x.live for x in described.segments} if described else {}
    for key in reader.keys(prefix):
        if key[keys.SEGMENT_BYTES :] != keys.HEAD:
            continue
        own = key[: keys.SEGMENT_BYTES]
        with suppress(CorruptionError):
            segment, stored = open_segment(reader, own, copy=False), reader.get(own + keys.LIVE)
            segment.verify(("rows",))
            count = segment.head.rows
            live = bitmaps.full(count) if stored is None else np.frombuffer(stored, np.uint64)
            listed = bitmaps.to_rows(live)
            # If a bitmap's key is damaged, the segment seems to have no deleted rows, and trusting
            # that would bring them back.
            if described:
                is_trusted = counts.get(int.from_bytes(own[len(prefix) :])) == len(listed)
            else:
                is_trusted = all(values.is_sound(*item) for item in reader.unverified(own))
            if is_trusted and rows.are_sound(segment.address, 0, count, MOST_TERMS):
                for row in listed[listed < count].tolist():
                    yield listing_of(rows.row_at(segment.address, row))
