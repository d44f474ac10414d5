"""A merge that runs outside the write lock, by whoever holds the merge lock.

It claims its sources, copies their live rows, builds, stages the new segment's chunks in short
commits, and swaps the manifest in a last one, which carries over the deletes made meanwhile.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Final

import numpy as np

from swdb.errors import Error, InputError
from swdb.merging.building import Order, build
from swdb.merging.changes import Change, apply
from swdb.merging.policy import Merge
from swdb.segments import bitmaps
from swdb.segments.assembly import assemble, material_of
from swdb.segments.bitmaps import Bitmap
from swdb.segments.segment import Segment
from swdb.segments.views import Source
from swdb.storage import keys
from swdb.storage.manifest import Manifest
from swdb.storage.store import Store
from swdb.storage.transactions import Writer
from swdb.system.work import Work
from swdb_native.base.layout import CHUNK_BYTES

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
        def edit(change: Change) -> Merge | None:
            abandoned = change.manifest.staged
            sweep(change)
            entries = tuple(member.entry for member in change.members.values())
            merge = choose(change.manifest._replace(segments=entries, staged=abandoned))
            if merge is not None:
                change.manifest = change.manifest._replace(
                    staged=self._number, claimed=merge.sources
                )
            return merge

        return apply(self._store, self._source, edit, self._keep_waiting)

    def run(self, merge: Merge, work: Work) -> None:
        try:
            self._run(merge, work)
        except Superseded:
            pass
        except BaseException:
            with suppress(Error, Superseded):
                apply(self._store, self._source, self._give_up, lambda: False)
            raise

    def _run(self, merge: Merge, work: Work) -> None:
        with self._store.read(latest=True) as reader:
            view = self._source.view(reader)
            self._check_claim(view.manifest)
            sources = [member for member in view.members if member.entry.number in merge.sources]
            segment = assemble([material_of(member.segment, member.live) for member in sources])
            order = Order.read(reader, self._source, view.manifest, merge)
        copied = {member.entry.number: member.live_rows() for member in sources}
        refusal = None
        if segment.head.rows:
            try:
                segment = build(segment, order, work.stage(0.02, 0.9))
            except InputError as error:
                # The budget cannot be met. Segments must still be joined, and deleted rows go.
                if len(sources) == 1 and sources[0].live is None:
                    raise
                refusal, merge = str(error), Merge(merge.sources, "flat")
                segment = build(segment, replace(order, merge=merge), work.stage(0.9, 0.9))
            self._stage(segment, work.stage(0.9, 1))
        swap = partial(self._swap, segment, merge, copied)
        apply(self._store, self._source, swap, self._keep_waiting)
        if refusal:
            raise InputError(refusal)

    def _check_claim(self, manifest: Manifest) -> None:
        if manifest.staged != self._number:
            raise Superseded

    def _give_up(self, change: Change) -> None:
        self._check_claim(change.manifest)
        sweep(change)

    def _stage(self, segment: Segment, work: Work) -> None:
        def put(batch: list[tuple[bytes, bytes]], writer: Writer) -> None:
            self._check_claim(self._source.view(writer).manifest)
            for key, value in batch:
                writer.put(key, value)

        chunks = segment.stored_chunks(keys.segment(self._source.number, self._number))
        total, done = sum(segment.sizes().values()), 0
        while batch := list(islice(chunks, _CHUNKS_A_COMMIT)):
            work.reach(min(1, done / total))
            self._store.write(partial(put, batch), self._keep_waiting)
            done += CHUNK_BYTES * len(batch)

    def _swap(
        self, segment: Segment, merge: Merge, copied: dict[int, Bitmap], change: Change
    ) -> None:
        self._check_claim(change.manifest)
        change.manifest = change.manifest._replace(staged=0, claimed=())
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
            change.writer.delete_all(keys.segment(self._source.number, self._number))


def sweep(change: Change) -> None:
    """Undoes the claim and the staging of a merge that will not finish."""
    if change.manifest.staged:
        change.writer.delete_all(keys.segment(change.source.number, change.manifest.staged))
        change.manifest = change.manifest._replace(staged=0, claimed=())
        change.members = {n: member for n, member in change.members.items() if member.entry.live}
