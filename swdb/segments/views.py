"""A collection as one transaction sees it, kept for as long as its manifest stays the same."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass
from typing import Any, Final
from weakref import WeakValueDictionary

import numpy as np

from swdb.errors import NotFoundError, brief
from swdb.segments import bitmaps
from swdb.segments.bitmaps import Bitmap
from swdb.segments.segment import Segment, open_segment
from swdb.storage import damage, keys, manifest
from swdb.storage.manifest import Entry, Manifest
from swdb.storage.records import RecordTable
from swdb.storage.terms import Terms
from swdb.storage.transactions import Reader, Writer
from swdb_native.base import memory
from swdb_native.rows import rows

_RECENT_SOURCES: Final = 32


@dataclass(frozen=True, slots=True, eq=False)
class SegmentView:
    """A segment and which of its rows are live."""

    entry: Entry
    segment: Segment
    live: Bitmap | None  # None while no row is deleted.

    def live_rows(self) -> Bitmap:
        return bitmaps.full(self.entry.rows) if self.live is None else self.live


class View:
    """Its addresses are valid only inside a transaction that has the same manifest and epoch."""

    def __init__(
        self, stored: bytes, described: Manifest, segments: list[SegmentView], epoch: int
    ) -> None:
        self.epoch = epoch
        self.stored = stored
        self.manifest = described
        self.segments = segments
        self.records = sum(segment_view.entry.live for segment_view in segments)
        self.plans: dict[object, Any] = {}
        self._places = [(m, m.segment.address, bitmap_address(m.live)) for m in segments]

    def locate(self, serial: int) -> tuple[SegmentView, int]:
        """The live row of a stored record."""
        for segment_view, segment, live in self._places:
            if (row := rows.locate(segment, live, serial)) >= 0:
                return segment_view, row
        raise damage.error(f"collection {brief(self.manifest.name)}: an id leads to no row")


def bitmap_address(bitmap: Bitmap | None) -> int:
    """As native code takes it: zero stands for all rows."""
    return 0 if bitmap is None else memory.address_of(bitmap)


class OpenCollection:
    """A handle's way into one collection. A new view reuses what it can of the last one."""

    def __init__(self, described: Manifest) -> None:
        self.name = described.name
        self.number = described.number
        self.settings = described.settings
        self.terms = Terms(self.number)
        self.table = RecordTable(self.number)
        self._key = manifest.key_of(self.name)
        self._latest = (0, View(b"", described, [], 0))

    def view(self, reader: Reader) -> View:
        state, view = self._latest
        if state == reader.state:
            return view
        if view.epoch != reader.map.epoch:
            view = View(b"", view.manifest, [], reader.map.epoch)
        stored = reader.get(self._key)
        if stored != view.stored:
            if isinstance(reader, Writer):
                return self._view_in_write(reader, stored, view)
            view = self._load(reader, stored, view.segments, set())
        if reader.state > 0:
            self._latest = (reader.state, view)
        return view

    def _view_in_write(self, writer: Writer, stored: bytes | None, committed: View) -> View:
        view: View = writer.notes.get(self, committed)
        if stored != view.stored:
            view = self._load(writer, stored, committed.segments + view.segments, writer.fresh)
            self.remember(writer, view)
        return view

    def remember(self, writer: Writer, view: View) -> None:
        """A view is used only where its manifest is stored, so a rollback needs no undoing here."""
        writer.notes[self] = view
        fresh = writer.fresh
        if all(m.entry.number not in fresh or m.segment.is_small for m in view.segments):
            self._latest = (0, view)

    def _load(
        self, reader: Reader, stored: bytes | None, known: list[SegmentView], fresh: set[int]
    ) -> View:
        described = None if stored is None else manifest.decode(stored)
        if stored is None or described is None or described.number != self.number:
            raise NotFoundError(
                f"collection {self.name!r} was dropped or repaired, or is newer than this snapshot"
            )
        by_number = {segment_view.entry.number: segment_view for segment_view in known}
        segments = [
            self._segment_view(reader, entry, by_number.get(entry.number), entry.number in fresh)
            for entry in described.segments
        ]
        return View(stored, described, segments, reader.map.epoch)

    def _segment_view(
        self, reader: Reader, entry: Entry, known: SegmentView | None, fresh: bool
    ) -> SegmentView:
        if known is not None and known.entry == entry:
            return known
        prefix = keys.segment(self.number, entry.number)
        if known is not None and known.entry.revision == entry.revision:
            segment = known.segment
        else:
            segment = open_segment(reader, prefix, copy=fresh)
        if not entry.stamp:
            return SegmentView(entry, segment, None)
        live = reader.need(prefix + keys.LIVE)
        if len(live) != (entry.rows + 63) // 64 * 8:
            raise reader.damage(prefix + keys.LIVE)
        return SegmentView(entry, segment, np.frombuffer(live, np.uint64))


class OpenCollections:
    """A handle's sources, so that all who use a collection share its caches."""

    def __init__(self) -> None:
        self._in_use: WeakValueDictionary[int, OpenCollection] = WeakValueDictionary()
        # Keeps the caches warm for code that looks a collection up for each call.
        self._recent: deque[OpenCollection] = deque(maxlen=_RECENT_SOURCES)

    def of(self, described: Manifest) -> OpenCollection:
        collection = self._in_use.get(described.number)
        if collection is None:
            collection = self._in_use[described.number] = OpenCollection(described)
            self._recent.append(collection)
        return collection
