"""One edit of a collection's segments, inside a write transaction."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from swdb.indexing.impacts import build_flat
from swdb.merging import policy
from swdb.merging.building import BuildInputs, build
from swdb.merging.policy import Merge
from swdb.segments import bitmaps
from swdb.segments.assembly import Ints, Material, assemble, material_of
from swdb.segments.segment import Head, Segment
from swdb.segments.views import OpenCollection, SegmentView, View
from swdb.storage import keys, manifest
from swdb.storage.manifest import Entry, Manifest
from swdb.storage.store import Store
from swdb.storage.transactions import Writer
from swdb.system.work import Work

_Result = TypeVar("_Result")


def apply(
    store: Store,
    collection: OpenCollection,
    edit: Callable[[Change], _Result],
    keep_waiting: Callable[[], bool] | None = None,
) -> _Result:
    """Makes an edit in a write of its own, which commits if it ends well."""

    def write(writer: Writer) -> _Result:
        change = Change(writer, collection)
        result = edit(change)
        change.save()
        return result

    return store.write(write, keep_waiting)


class Change:
    """Edits the list of segments in memory. `save` then stores only the difference."""

    def __init__(self, writer: Writer, collection: OpenCollection) -> None:
        self.writer = writer
        self.collection = collection
        self.view = collection.view(writer)
        self.manifest = self.view.manifest
        self.segments = {
            segment_view.entry.number: segment_view for segment_view in self.view.segments
        }
        self._has_deferred = False
        self.in_burst = False  # Whether indexing may be left to the background.
        # Gets the new manifest, unless only small buffers have changed.
        self.on_save: Callable[[Manifest, Writer], None] | None = None

    def delete_rows(self, number: int, rows: Ints) -> None:
        """The rows must be live and distinct."""
        segment_view = self.segments[number]
        entry = segment_view.entry._replace(
            deleted=segment_view.entry.deleted + len(rows), stamp=keys.random_number()
        )
        if entry.live or number in self.manifest.claimed:
            live = bitmaps.without(segment_view.live_rows(), rows)
            self.segments[number] = SegmentView(entry, segment_view.segment, live)
        else:
            del self.segments[number]

    def append(self, material: Material) -> None:
        """Adds rows to the buffer, or with the buffer's rows, makes a flat segment of them."""
        if self.in_burst and policy.may_defer(self._unclaimed(), len(material.serials)):
            self.insert(assemble([material]), keys.random_number())
            self._has_deferred = True
            return
        buffers = policy.buffers_to_join(self._unclaimed(), len(material.serials))
        segment = assemble([*self._take(buffers), material])
        if not policy.fits_buffer(segment.head.rows, segment.head.entries, self.manifest.settings):
            segment = build_flat(segment, self.manifest.vocabulary, Work())
        self.insert(segment, keys.random_number())

    def merge(self, merge: Merge, work: Work) -> None:
        rows = assemble(self._take(merge.sources))
        if rows.head.rows:
            inputs = BuildInputs.read(self.writer, self.collection, self.manifest, merge)
            self.insert(build(rows, inputs, work), keys.random_number())

    def merge_small_segments(self, *, patient: bool) -> None:
        if merge := policy.quick_merge(self._unclaimed(), patient=patient or self._has_deferred):
            self.merge(merge, Work())

    def insert(self, segment: Segment, number: int, *, hurried: bool = False) -> None:
        head = segment.head
        entry = Entry(number, head.kind, head.rows, head.entries, hurried)
        self.segments[number] = SegmentView(entry, segment, None)

    def revise(self, number: int, head: Head) -> None:
        """Replaces a segment's head with one that describes the same arrays."""
        segment_view = self.segments[number]
        entry = segment_view.entry._replace(revision=keys.random_number())
        self.segments[number] = SegmentView(
            entry, Segment(head, segment_view.segment.arrays), segment_view.live
        )

    def _unclaimed(self) -> list[Entry]:
        return [m.entry for n, m in self.segments.items() if n not in self.manifest.claimed]

    def _take(self, numbers: Sequence[int]) -> list[Material]:
        return [
            material_of(segment_view.segment, segment_view.live)
            for segment_view in map(self.segments.pop, numbers)
        ]

    def save(self) -> None:
        writer, before = self.writer, {m.entry.number: m.entry for m in self.view.segments}
        for number in before.keys() - self.segments.keys():
            writer.delete_all(keys.segment(self.collection.number, number))
        for number, segment_view in self.segments.items():
            if segment_view.entry == before.get(number):
                continue
            prefix = keys.segment(self.collection.number, number)
            if number not in before or segment_view.entry.revision != before[number].revision:
                writer.put_at_commit(prefix + keys.HEAD, segment_view.segment.stored_head())
            if number not in before:
                writer.fresh.add(number)
                if number != self.view.manifest.staged and not segment_view.segment.is_small:
                    writer.put_many(segment_view.segment.stored_chunks(prefix))
            if segment_view.live is not None:
                writer.put_at_commit(prefix + keys.LIVE, segment_view.live.view(np.uint8).tobytes())
        self.manifest = self.manifest._replace(
            segments=tuple(m.entry for m in self.segments.values())
        )
        stored = manifest.put(writer, self.manifest)
        if self.on_save and _indexed(self.manifest) != _indexed(self.view.manifest):
            self.on_save(self.manifest, writer)
        segments = list(self.segments.values())
        # A large new segment is opened afresh instead, so that it is read from the map.
        if all(m.entry.number in before or m.segment.is_small for m in segments):
            self.collection.remember(
                writer, View(stored, self.manifest, segments, writer.map.epoch)
            )


def _indexed(described: Manifest) -> list[Entry]:
    settings = described.settings
    return [x for x in described.segments if x.kind != "buffer" or policy.is_deferred(x, settings)]
