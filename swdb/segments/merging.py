"""A merge that runs outside the write lock, by whoever holds the merge lock.

It claims its sources, copies their live rows, builds, stages the new segment's chunks in short
commits, and swaps the manifest in a last one, which carries over the deletes made meanwhile.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import Final

import numpy as np

from swdb.errors import Error
from swdb.segments import bitmaps
from swdb.segments.assembly import assemble, material_of
from swdb.segments.bitmaps import Bitmap
from swdb.segments.building import build
from swdb.segments.changes import Change
from swdb.segments.policy import Merge
from swdb.segments.segment import Segment
from swdb.segments.views import Source
from swdb.segments.work import Work
from swdb.storage import keys
from swdb.storage.manifest import Manifest
from swdb.storage.transactions import Store
from swdb_native.layout import CHUNK_BYTES

# Larger commits stage faster, and keep other writers waiting for longer.
_CHUNKS_A_COMMIT: Final = 8


class Superseded(Exception):
    """The merge's claim has gone: a transaction has optimized the collection meanwhile."""


class Merging:
    def __init__(
        self, store: Store, source: Source, keep_waiting: Callable[[], bool] | None
    ) -> None:
        self._store = store
        self._source = source
        self._keep_waiting = keep_waiting
        self._number = keys.random_number()

    def claim(self, choose: Callable[[Manifest], Merge | None]) -> Merge | None:
        with self._store.write(self._keep_waiting) as writer:
            change = Change(writer, self._source)
            merge = choose(change.manifest)
            sweep(change)
            if merge is not None:
                change.manifest = replace(
                    change.manifest, staged=self._number, claimed=merge.sources
                )
            change.save()
        return merge

    def run(self, merge: Merge, work: Work) -> None:
        try:
            with self._store.read(latest=True) as reader:
                view = self._source.view(reader)
                self._check_claim(view.manifest)
                sources = [
                    member for member in view.members if member.entry.number in merge.sources
                ]
                segment = assemble([material_of(member.segment, member.live) for member in sources])
            copied = {member.entry.number: member.live_rows() for member in sources}
            if segment.head.rows:
                segment = build(segment, merge, view.manifest, work.stage(0.02, 0.9))
                self._stage(segment, work.stage(0.9, 1))
            self._swap(segment, merge, copied)
        except Superseded:
            pass
        except BaseException:
            with suppress(Error, Superseded), self._store.write(lambda: False) as writer:
                change = Change(writer, self._source)
                self._check_claim(change.manifest)
                sweep(change)
                change.save()
            raise

    def _check_claim(self, manifest: Manifest) -> None:
        if manifest.staged != self._number:
            raise Superseded

    def _stage(self, segment: Segment, work: Work) -> None:
        chunks = segment.stored_chunks(keys.segment(self._source.number, self._number))
        total, done = sum(segment.sizes().values()), 0
        while batch := list(islice(chunks, _CHUNKS_A_COMMIT)):
            work.reach(min(1, done / total))
            with self._store.write(self._keep_waiting) as writer:
                self._check_claim(self._source.view(writer).manifest)
                for key, value in batch:
                    writer.put(key, value)
            done += CHUNK_BYTES * len(batch)

    def _swap(self, segment: Segment, merge: Merge, copied: dict[int, Bitmap]) -> None:
        with self._store.write(self._keep_waiting) as writer:
            change = Change(writer, self._source)
            self._check_claim(change.manifest)
            change.manifest = replace(change.manifest, staged=0, claimed=())
            gone = [np.empty(0, np.int64)]
            for number, live in copied.items():
                member = change.members.pop(number)
                if len(rows := bitmaps.members(live & ~member.live_rows())):
                    gone.append(member.segment.arrays["serials"].read(np.int64)[rows])
            if segment.head.rows:
                change.insert(segment, self._number, hurried=merge.hurried)
            if len(serials := np.concatenate(gone)):
                rows = segment.arrays["serials"].read(np.int64).searchsorted(serials)
                change.delete_rows(self._number, rows)
            if self._number not in change.members:
                writer.delete_all(keys.segment(self._source.number, self._number))
            change.save()


def sweep(change: Change) -> None:
    """Undoes the claim and the staging of a merge that will not finish."""
    if change.manifest.staged:
        change.writer.delete_all(keys.segment(change.source.number, change.manifest.staged))
        change.manifest = replace(change.manifest, staged=0, claimed=())
        change.members = {n: member for n, member in change.members.items() if member.entry.live}
