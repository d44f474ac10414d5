"""One edit of a collection's segments, inside a write transaction."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Final, TypeVar

import numpy as np

from swdb.indexing.codes import add_codes
from swdb.indexing.impacts import build_flat
from swdb.merging import policy
from swdb.merging.building import BuildInputs, build
from swdb.merging.policy import Merge
from swdb.segments import bitmaps
from swdb.segments.assembly import Ints, Material, assemble, material_of
from swdb.segments.segment import COPIED_HEAD_BYTES, Head, Segment
from swdb.segments.views import OpenCollection, SegmentView, View
from swdb.storage import keys, manifest, pending
from swdb.storage.manifest import Entry
from swdb.storage.store import Store
from swdb.storage.transactions import Writer
from swdb.system.machine import cores
from swdb.system.work import Work

_Result = TypeVar("_Result")

# For fewer rows, a second thread would save less time than it takes to start.
_FEWEST_ROWS_BESIDE: Final = 2000


def apply(
    store: Store,
    collection: OpenCollection,
    edit: Callable[[Change], _Result],
    keep_waiting: Callable[[], bool] | None = None,
) -> _Result:
    """Runs an edit in a write of its own, which commits unless the edit raises."""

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
        self._start()
        self._has_deferred = False
        self.in_burst = False  # Whether indexing may be left to the background.
        # This is called after the commit, if the collection then needs a merge.
        self.on_pending: Callable[[], None] | None = None

    def _start(self) -> None:
        self.view = self.collection.view(self.writer)
        self.manifest = self.view.manifest
        self.segments = {x.entry.number: x for x in self.view.segments}

    def save_and_go_on(self) -> None:
        """Stores the edits so far, so that `view` and the transaction's reads show them."""
        self.save()
        self._start()

    def delete_rows(self, number: int, rows: Ints) -> None:
        """Marks rows of a segment as deleted. They must be live and distinct."""
        segment_view = self.segments[number]
        entry = segment_view.entry._replace(
            deleted=segment_view.entry.deleted + len(rows), stamp=keys.random_number()
        )
        if entry.live or number in self.manifest.claimed:
            live = bitmaps.without(segment_view.live_rows(), rows)
            self.segments[number] = SegmentView(entry, segment_view.segment, live)
        else:
            del self.segments[number]

    def append(self, material: Material, meanwhile: Callable[[], None]) -> None:
        """Adds rows to the buffer, and makes a flat segment of it if it has grown too large.

        It also calls `meanwhile`, and builds a large index on another thread during that call.
        """
        rows, size = len(material.serials), material.size if self.in_burst else 0
        is_deferred = self.in_burst and policy.may_defer(self._unclaimed(), rows, size)
        joined = () if is_deferred else policy.buffers_to_join(self._unclaimed(), rows)
        segment = assemble([*self._take(joined), material])
        self._has_deferred |= is_deferred
        if is_deferred or policy.fits_buffer(segment.entry(0), self.manifest.settings):
            meanwhile()
        else:
            weighting = self.manifest.weighting(self._records() + segment.head.rows)
            segment = add_codes(segment, self.manifest.settings, Work())
            index = partial(build_flat, segment, self.manifest.vocabulary, Work(), weighting)
            threads = cores() if rows >= _FEWEST_ROWS_BESIDE else 1
            segment = Work(threads).beside(meanwhile, index)
        self.insert(segment, keys.random_number())

    def merge(self, merge: Merge, work: Work) -> None:
        entries = tuple([x.entry for x in self.segments.values()])
        described = self.manifest._replace(segments=entries)
        rows = assemble(self._take(merge.sources))
        if rows.head.rows:
            inputs = BuildInputs.read(self.writer, self.collection, described, merge)
            self.insert(build(rows, inputs, work), keys.random_number())

    def merge_small_segments(self, *, patient: bool) -> None:
        if merge := policy.quick_merge(self._unclaimed(), patient=patient or self._has_deferred):
            self.merge(merge, Work())

    def insert(self, segment: Segment, number: int, *, hurried: bool = False) -> None:
        self.segments[number] = SegmentView(segment.entry(number, hurried), segment, None)

    def revise(self, number: int, head: Head) -> None:
        """Replaces a segment's head with one that describes the same arrays."""
        segment_view = self.segments[number]
        entry = segment_view.entry._replace(revision=keys.random_number())
        self.segments[number] = SegmentView(
            entry, Segment(head, segment_view.segment.arrays), segment_view.live
        )

    def _records(self) -> int:
        return sum([x.entry.live for x in self.segments.values()])

    def _unclaimed(self) -> list[Entry]:
        claimed = self.manifest.claimed
        return [x.entry for x in self.segments.values() if x.entry.number not in claimed]

    def _take(self, numbers: Sequence[int]) -> list[Material]:
        return [
            material_of(segment_view.segment, segment_view.live)
            for segment_view in map(self.segments.pop, numbers)
        ]

    def save(self) -> None:
        writer, before = self.writer, {x.entry.number: x for x in self.view.segments}
        is_reusable, changed = True, []
        for number in before.keys() - self.segments.keys():
            writer.delete_all(keys.segment(self.collection.number, number))
            changed.append(before[number].entry)
        for number, segment_view in self.segments.items():
            if segment_view is not (old := before.get(number)):
                is_reusable &= self._save_segment(segment_view, old)
                changed.append(segment_view.entry)
        segments = list(self.segments.values())
        self.manifest = self.manifest._replace(segments=tuple([x.entry for x in segments]))
        stored = manifest.put(writer, self.manifest)
        if not self.manifest.is_draft and self._may_affect_merges(changed):
            is_pending = policy.needs_work(self.manifest)
            pending.mark(writer, self.manifest.name, is_pending)
            if is_pending and self.on_pending:
                writer.after_commit.add(self.on_pending)
        if is_reusable:
            self.collection.remember(
                writer, View(stored, self.manifest, segments, writer.map.epoch)
            )

    def _may_affect_merges(self, changed: list[Entry]) -> bool:
        """Tells whether this edit can have changed the need for a background merge."""
        settings = self.manifest.settings
        return self.manifest.staged != self.view.manifest.staged or any(
            x.kind != "buffer" or policy.is_deferred(x, settings) for x in changed
        )

    def _save_segment(self, new: SegmentView, old: SegmentView | None) -> bool:
        """Returns False if the segment should be opened afresh, so that it is read in place."""
        writer, number, segment = self.writer, new.entry.number, new.segment
        prefix = keys.segment(self.collection.number, number)
        if new.live is not None:
            writer.put_at_commit(prefix + keys.LIVE, new.live.view(np.uint8).tobytes())
        if old is not None and old.segment is segment:
            return True
        writer.put_at_commit(prefix + keys.HEAD, head := segment.stored_head())
        if old is not None:
            return False
        writer.fresh.add(number)
        if segment.has_chunks and number != self.view.manifest.staged:
            writer.put_many(segment.stored_chunks(prefix))
        return len(head) <= COPIED_HEAD_BYTES and not segment.has_chunks
