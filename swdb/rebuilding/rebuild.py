"""Copies a collection into a draft that then replaces it, while others go on reading and writing.

The copy runs in rounds. Each round claims the collection's segments as a merge does, so that their
rows stay where they are. It then deletes from the draft the records whose rows have been deleted
since they were copied, and copies the live rows of the segments that are new. The last round does
this in the one commit that replaces the collection. The caller must hold the merge lock.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Final, NamedTuple, TypeAlias

import numpy as np

from swdb.errors import BusyError, Error, NotFoundError
from swdb.merging.changes import Change
from swdb.merging.maintenance import Maintenance
from swdb.merging.merge import sweep
from swdb.rebuilding.conversion import Conversion
from swdb.segments import bitmaps
from swdb.segments.assembly import Ints
from swdb.segments.bitmaps import Bitmap
from swdb.segments.views import OpenCollection, View
from swdb.storage import catalog, keys, manifest
from swdb.storage.locks import FileLock
from swdb.storage.manifest import Manifest
from swdb.storage.transactions import Reader, Writer
from swdb.system.work import Work
from swdb.writing import writes
from swdb.writing.incoming import Incoming
from swdb.writing.stored import StoredRecords, read_batch
from swdb.writing.texts import FINGERPRINTS, DocumentEncoder, inherit

# For each of some segments, this has the rows that are still to be copied.
_Waiting: TypeAlias = dict[int, Ints]

_BATCH_RECORDS: Final = 10_000
# A model is slow, so it gets fewer records at a time, and progress is still reported often.
_MODEL_RECORDS: Final = 256
# After this many rounds, writers wait while the rest is copied. Otherwise it might never end.
_MOST_ROUNDS: Final = 8
# Deleting a collection takes one commit for this many values, so that writers do not wait long.
_VALUES_A_COMMIT: Final = 200_000


@dataclass(frozen=True, slots=True)
class Finishing:
    """The steps that depend on what the rebuild is for."""

    index: Callable[[OpenCollection, Work], None]  # This merges the segments of the draft.
    # This runs in the last commit, on the draft as it is about to take over.
    last_edit: Callable[[Change], None] = lambda change: None
    # If the old collection cannot be deleted, these errors leave that to the next merge.
    tolerated: tuple[type[Error], ...] = ()


class _Batch(NamedTuple):
    segment: int
    rows: Ints
    records: StoredRecords


def rebuild(
    maintenance: Maintenance,
    old: OpenCollection,
    conversion: Conversion,
    finishing: Finishing,
    work: Work,
) -> None:
    """Replaces the collection. If this raises before the last commit, nothing has changed."""
    store, number = maintenance.store, keys.random_number()
    # This keeps background merges from deleting the old collection all in one commit.
    lock = FileLock(store.path, "merge", number=number)
    try:
        store.acquire(lock, lambda: False)
        _Rebuild(maintenance, old, conversion, number).run(finishing, work)
    except BaseException:
        with suppress(Error):
            _delete_unnamed(maintenance, old, number)
        raise
    else:
        with suppress(*finishing.tolerated):
            _delete_unnamed(maintenance, old, old.number)
    finally:
        lock.release()
    maintenance.resume()


class _Rebuild:
    def __init__(
        self, maintenance: Maintenance, old: OpenCollection, conversion: Conversion, number: int
    ) -> None:
        self._maintenance, self._store = maintenance, maintenance.store
        self._old, self._conversion, self._number = old, conversion, number
        self._draft = OpenCollection(maintenance.apply(old, self._begin))
        self._encoder = DocumentEncoder(self._store, self._draft)
        # For each claimed segment, this has the rows whose records are in the draft.
        self._copied: dict[int, Bitmap] = {}

    def _begin(self, change: Change) -> Manifest:
        sweep(change)
        old = change.manifest = change.manifest._replace(staged=self._number)
        draft = catalog.create_draft(change.writer, old, self._conversion.new, self._number)
        if "encoder" not in self._conversion.outdated:
            manifest.put(change.writer, draft := draft._replace(term_kind=old.term_kind))
        self._inherit(change.writer)
        return draft

    def _inherit(self, writer: Writer) -> None:
        kept = list(filter(self._conversion.keeps_fingerprint, FINGERPRINTS))
        has_same_terms = "encoder" not in self._conversion.outdated
        inherit(writer, self._old.number, self._number, kept, tuning=has_same_terms)

    def run(self, finishing: Finishing, work: Work) -> None:
        try:
            self._run(finishing, work)
        except NotFoundError:
            with self._store.read() as reader:
                self._claimed_view(reader)  # This tells why the draft has gone, if it has.
            raise

    def _run(self, finishing: Finishing, work: Work) -> None:
        if "encoder" in self._conversion.outdated:
            self._encoder.load()  # A broken encoder is refused even if there are no records.
        copying = 0.9 if self._conversion.runs_a_model else 0.5
        self._copy(self._claim(), work.stage(0, copying))
        finishing.index(self._draft, work.stage(copying, 1))
        for _ in range(_MOST_ROUNDS):
            if not (waiting := self._claim()):
                break
            self._copy(waiting, work.stage(1, 1))
        self._store.write(partial(self._finish, finishing))

    def _claim(self) -> _Waiting:
        def edit(change: Change) -> tuple[dict[int, Bitmap], _Waiting]:
            view = self._claimed_view(change.writer)
            change.manifest = change.manifest._replace(claimed=tuple(change.segments))
            return self._catch_up(change.writer, view)

        self._copied, waiting = self._maintenance.apply(self._old, edit)
        return waiting

    def _claimed_view(self, reader: Reader) -> View:
        view = self._old.view(reader)
        if view.manifest.staged != self._number:
            raise BusyError(
                f"a transaction optimized collection {self._old.name!r} while it was being "
                "rebuilt, so nothing was changed; try again"
            )
        return view

    def _catch_up(self, writer: Writer, view: View) -> tuple[dict[int, Bitmap], _Waiting]:
        """Deletes the outdated records from the draft. Returns the new `_copied`, and the rest."""
        copied, waiting, gone = {}, {}, list[int]()
        for segment_view in view.segments:
            number, live = segment_view.entry.number, segment_view.live_rows()
            before = self._copied.get(number, bitmaps.empty(segment_view.entry.rows))
            copied[number] = before & live
            if len(rows := bitmaps.to_rows(before & ~live)):
                gone += segment_view.segment.arrays["serials"].read(np.int64)[rows].tolist()
            if len(rows := bitmaps.to_rows(live & ~before)):
                waiting[number] = rows
        if gone:
            change = Change(writer, self._draft)
            writes.delete(change, map(change.view.locate, gone))
            change.save()
        return copied, waiting

    def _copy(self, waiting: _Waiting, work: Work) -> None:
        """Reads, encodes and writes one batch at a time, and holds no lock while it encodes."""
        total, done = sum(map(len, waiting.values())), 0
        for batch in self._batches(self._store.read, waiting):
            work.advance(done / total)
            records = self._conversion.convert(batch.records, self._encoder)
            self._store.write(partial(self._put, records, batch.records.serials))
            self._copied[batch.segment] = ~bitmaps.without(~self._copied[batch.segment], batch.rows)
            done += len(batch.rows)

    def _batches(self, read: Callable[[], Reader], waiting: _Waiting) -> Iterator[_Batch]:
        """Yields the waiting rows that are still live when their turn comes."""
        most = _MODEL_RECORDS if self._conversion.runs_a_model else _BATCH_RECORDS
        for number, rest in waiting.items():
            while len(rest):
                with read() as reader:
                    view = self._claimed_view(reader)
                    (source,) = (x for x in view.segments if x.entry.number == number)
                    source.segment.verify(("rows",))
                    rows = bitmaps.among(source.live_rows(), rest[:most]).tolist()
                    records = read_batch(reader, self._old, map(source.segment.row_at, rows))
                if rows := rows[: len(records.ids)]:
                    yield _Batch(number, np.array(rows, np.int64), records)
                rest = rest[rest.searchsorted(rows[-1], "right") if rows else most :]

    def _put(self, records: Incoming, serials: list[int], writer: Writer) -> None:
        change = Change(writer, self._draft)
        self._encoder.record(writer)
        writes.put(change, records, overwrite=False, serials=serials)
        change.merge_small_segments(patient=True)
        change.save()

    def _finish(self, finishing: Finishing, writer: Writer) -> None:
        view = self._claimed_view(writer)
        for batch in self._batches(lambda: writer, self._catch_up(writer, view)[1]):
            records = self._conversion.convert(batch.records, self._encoder)
            self._put(records, batch.records.serials, writer)
        self._inherit(writer)
        self._encoder.record(writer)
        if lost := writer.get(keys.collection(self._old.number) + keys.LOST):
            writer.put(keys.collection(self._number) + keys.LOST, lost)
        change = Change(writer, self._draft)
        finishing.last_edit(change)
        catalog.replace(writer, view.manifest, change.manifest)


def _delete_unnamed(maintenance: Maintenance, old: OpenCollection, number: int) -> None:
    """Deletes a draft that failed or the collection that one replaced, and then the note of it."""
    store = maintenance.store

    def delete_some(writer: Writer) -> bool:
        # A commit may have been made although it failed, and then the draft has taken over.
        is_garbage = catalog.is_unnamed(writer, number)
        return is_garbage and writer.delete_all(keys.collection(number), _VALUES_A_COMMIT)

    def forget(writer: Writer) -> None:
        described = manifest.get(writer, old.name)
        if described is not None and described.staged == number:
            change = Change(writer, OpenCollection(described))
            sweep(change)
            change.save()

    while store.write(delete_some):
        pass
    store.write(forget)
