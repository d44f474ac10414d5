"""A view is a collection as one transaction sees it. It is reused until the manifest changes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Final, TypeAlias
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

# Open segments by the map's epoch, their number and their revision.
_OpenSegments: TypeAlias = WeakValueDictionary[tuple[int, int, int], Segment]

_FIRST_SWEEP: Final = 64


@dataclass(frozen=True, slots=True, eq=False)
class SegmentView:
    """A segment and which of its rows are live."""

    entry: Entry
    segment: Segment
    live: Bitmap | None  # None while no row is deleted.

    def live_rows(self) -> Bitmap:
        return bitmaps.full(self.entry.rows) if self.live is None else self.live


class View:
    """One state of a collection. Its addresses are valid only with the same manifest and epoch."""

    def __init__(
        self, stored: bytes, described: Manifest, segments: list[SegmentView], epoch: int
    ) -> None:
        self.epoch = epoch
        self.stored = stored
        self.manifest = described
        self.segments = segments
        self.table = RecordTable(described.number)
        self.records = sum(segment_view.entry.live for segment_view in segments)
        self.plans: dict[object, Any] = {}
        self._places = [(x, x.segment.address, bitmap_address(x.live)) for x in segments]

    def locate(self, serial: int) -> tuple[SegmentView, int]:
        """Returns the segment and the live row that hold the record with this serial."""
        for segment_view, segment, live in self._places:
            if (row := rows.locate(segment, live, serial)) >= 0:
                return segment_view, row
            if row == rows.DAMAGED:
                raise segment_view.segment.damage_to_rows()
        raise damage.error(f"collection {brief(self.manifest.name)}: an id leads to no row")


def bitmap_address(bitmap: Bitmap | None) -> int:
    """Returns a bitmap's address for native code, to which 0 means all rows."""
    return 0 if bitmap is None else memory.address_of(bitmap)


class OpenCollection:
    """Holds the views and the caches that one handle has for one collection."""

    def __init__(self, described: Manifest, segments: _OpenSegments | None = None) -> None:
        self.name = described.name
        self.number = described.number
        self.settings = described.settings
        self.terms = Terms(self.number)
        self.table = RecordTable(self.number)
        self.identity = described.identity
        self.key = described.key
        # For each setting that names an encoder, this has the one that has been found to match
        # the committed fingerprint.
        self.verified: dict[str, Any] = {}
        self._open_segments = WeakValueDictionary() if segments is None else segments
        # The newest state that has been read, and its view. An older snapshot keeps its own.
        self._latest: tuple[int, View | None] = (0, None)
        # The last view that a write has made or used. It may never have been committed.
        self._written: View | None = None

    def view(self, reader: Reader) -> View:
        state, view = self._latest
        if state == reader.state:
            return view  # type: ignore[return-value]
        noted: View | None = reader.notes.get(self) if reader.notes else None
        if noted and reader.state > 0:
            return noted
        epoch, stored = reader.map.epoch, reader.get(self.key)
        known = [x for x in (self._written, view, noted) if x and x.epoch == epoch]
        same = [x for x in known if x.stored == stored]
        view = same[-1] if same else self._load(reader, stored, known)
        if isinstance(reader, Writer):
            self.remember(reader, view)
        elif reader.state > self._latest[0]:
            self._latest, self._written = (reader.state, view), None
        if reader.notes is not None:
            reader.notes[self] = view
        return view

    def forget_views(self) -> None:
        self._latest, self._written = (0, None), None

    def remember(self, writer: Writer, view: View) -> None:
        """Caches a view that a write has made or used.

        A rollback need not undo this, because a view is only reused if its manifest is the stored
        one.
        """
        writer.notes[self] = view
        if True not in [x.segment.is_provisional for x in view.segments]:
            self._written = view

    def _load(self, reader: Reader, stored: bytes | None, known: list[View]) -> View:
        if stored is None or (described := manifest.decode(stored)).number != self.number:
            raise NotFoundError(
                f"collection {self.name!r} has been dropped, renamed or repaired since it was "
                "looked up, or was created after this snapshot began"
            )
        by_number = {x.entry.number: x for view in known for x in view.segments}
        segments = [
            self._segment_view(reader, entry, by_number.get(entry.number))
            for entry in described.segments
        ]
        return View(stored, described, segments, reader.map.epoch)

    def _segment_view(self, reader: Reader, entry: Entry, known: SegmentView | None) -> SegmentView:
        if known is not None and known.entry == entry:
            return known
        prefix = keys.segment(self.number, entry.number)
        if known is not None and known.entry.revision == entry.revision:
            segment = known.segment
        else:
            segment = self._open(reader, entry, prefix)
        if not entry.stamp:
            return SegmentView(entry, segment, None)
        live = reader.need(prefix + keys.LIVE)
        if len(live) != (entry.rows + 63) // 64 * 8:
            raise reader.damage(prefix + keys.LIVE)
        return SegmentView(entry, segment, np.frombuffer(live, np.uint64))

    def _open(self, reader: Reader, entry: Entry, prefix: bytes) -> Segment:
        identity = reader.map.epoch, entry.number, entry.revision
        if (segment := self._open_segments.get(identity)) is None:
            is_fresh = isinstance(reader, Writer) and entry.number in reader.fresh
            segment = open_segment(reader, prefix, copy=is_fresh)
            if not segment.is_provisional:
                self._open_segments[identity] = segment
        return segment


class OpenCollections:
    """The collections that a handle has used, so that all of their users share the caches."""

    def __init__(self) -> None:
        self._by_name: dict[str, OpenCollection] = {}
        self._segments: _OpenSegments = WeakValueDictionary()
        self._next_sweep = _FIRST_SWEEP

    def find(self, reader: Reader, name: str) -> OpenCollection | None:
        """Returns the collection that has this name in the reader's state, if there is one."""
        known = self._by_name.get(name)
        if (stored := reader.get(known.key if known else manifest.key_of(name))) is None:
            self.forget(name)
            return None
        if known and known.number == manifest.number_in(stored):
            return known
        if len(self._by_name) >= self._next_sweep:
            self._sweep(reader)
        return self.of(manifest.decode(stored))

    def successor(self, reader: Reader, old: OpenCollection) -> OpenCollection | None:
        """Returns what the reader sees in a collection's place, if a rebuild lies between them."""
        found = self.find(reader, old.name)
        if found is None or found.number == old.number or found.identity != old.identity:
            return None
        return found

    def of(self, described: Manifest) -> OpenCollection:
        known = self._by_name.get(described.name)
        if known is None or known.number != described.number:
            known = self._by_name[described.name] = OpenCollection(described, self._segments)
        return known

    def forget(self, name: str) -> None:
        self._by_name.pop(name, None)

    def _sweep(self, reader: Reader) -> None:
        """Lets go of the collections that other handles have dropped."""
        for name, collection in self._by_name.copy().items():
            if not reader.holds(collection.key) and reader.raw.get(collection.key) is None:
                self.forget(name)
        self._next_sweep = max(_FIRST_SWEEP, 2 * len(self._by_name))
