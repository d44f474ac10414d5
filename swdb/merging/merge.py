"""Runs one merge outside the write lock. The caller must hold the collection's merge lock.

The merge claims the segments that it will replace, copies their live rows, and builds the new
segment. It then stages that segment, which means storing its chunks in short commits. A last commit
replaces the manifest, and carries over the deletes that were made in the meantime.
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
from swdb.merging.building import BuildInputs, build
from swdb.merging.changes import Change, apply
from swdb.merging.policy import Merge
from swdb.segments import bitmaps
from swdb.segments.assembly import assemble, material_of
from swdb.segments.bitmaps import Bitmap
from swdb.segments.segment import Segment
from swdb.segments.views import OpenCollection
from swdb.storage import catalog, keys
from swdb.storage.manifest import Manifest
from swdb.storage.store import Store
from swdb.storage.transactions import Writer
from swdb.system.work import Work
from swdb_native.base.chunked import CHUNK_BYTES

# Larger commits stage faster, and keep other writers waiting for longer.
_CHUNKS_A_COMMIT: Final = 8


class Superseded(Exception):
    """The merge's claim has gone: a transaction has optimized the collection meanwhile."""


class Merging:
    def __init__(
        self, store: Store, collection: OpenCollection, keep_waiting: Callable[[], bool] | None
    ) -> None:
        self._store = store
        self._collection = collection
        self._keep_waiting = keep_waiting
        self._number = keys.random_number()

    def claim(self, choose: Callable[[Manifest], Merge | None]) -> Merge | None:
        def edit(change: Change) -> Merge | None:
            abandoned = change.manifest.staged
            sweep(change)
            entries = tuple(segment_view.entry for segment_view in change.segments.values())
            merge = choose(change.manifest._replace(segments=entries, staged=abandoned))
            if merge is not None:
                change.manifest = change.manifest._replace(
                    staged=self._number, claimed=merge.sources
                )
            return merge

        return apply(self._store, self._collection, edit, self._keep_waiting)

    def run(self, merge: Merge, work: Work) -> None:
        try:
            self._run(merge, work)
        except Superseded:
            pass
        except BaseException:
            with suppress(Error, Superseded):
                apply(self._store, self._collection, self._give_up, lambda: False)
            raise

    def _run(self, merge: Merge, work: Work) -> None:
        with self._store.read(latest=True) as reader:
            view = self._collection.view(reader)
            self._check_claim(view.manifest)
            sources = [
                segment_view
                for segment_view in view.segments
                if segment_view.entry.number in merge.sources
            ]
            segment = assemble(
                [material_of(segment_view.segment, segment_view.live) for segment_view in sources]
            )
            inputs = BuildInputs.read(reader, self._collection, view.manifest, merge)
        copied = {segment_view.entry.number: segment_view.live_rows() for segment_view in sources}
        refusal = None
        if segment.head.rows:
            try:
                segment = build(segment, inputs, work.stage(0.02, 0.92))
            except InputError as error:
                # The budget cannot be met. A flat segment still joins the rows and drops the
                # deleted ones.
                if len(sources) == 1 and sources[0].live is None:
                    raise
                refusal, merge = str(error), Merge(merge.sources, "flat")
                segment = build(segment, replace(inputs, merge=merge), work.stage(0.92, 0.92))
            self._stage(segment, work.stage(0.92, 1))
        swap = partial(self._swap, segment, merge, copied)
        apply(self._store, self._collection, swap, self._keep_waiting)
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
            self._check_claim(self._collection.view(writer).manifest)
            for key, value in batch:
                writer.put(key, value)

        segment.stored_head()  # Its checksums are then ready, and not made under the write lock.
        chunks = segment.stored_chunks(keys.segment(self._collection.number, self._number))
        total, done = sum(segment.sizes().values()), 0
        while batch := list(islice(chunks, _CHUNKS_A_COMMIT)):
            work.advance(min(1, done / total))
            self._store.write(partial(put, batch), self._keep_waiting)
            done += CHUNK_BYTES * len(batch)

    def _swap(
        self, segment: Segment, merge: Merge, copied: dict[int, Bitmap], change: Change
    ) -> None:
        self._check_claim(change.manifest)
        change.manifest = change.manifest._replace(staged=0, claimed=())
        gone = [np.empty(0, np.int64)]
        for number, live in copied.items():
            segment_view = change.segments.pop(number)
            if len(rows := bitmaps.to_rows(live & ~segment_view.live_rows())):
                gone.append(segment_view.segment.arrays["serials"].read(np.int64)[rows])
        if segment.head.rows:
            change.insert(segment, self._number, hurried=merge.hurried)
        if len(serials := np.concatenate(gone)):
            rows = segment.arrays["serials"].read(np.int64).searchsorted(serials)
            change.delete_rows(self._number, rows)
        if self._number not in change.segments:
            change.writer.delete_all(keys.segment(self._collection.number, self._number))


def sweep(change: Change) -> None:
    """Undoes the claim and the staging of a merge or a rebuild that will not finish."""
    if change.manifest.staged:
        catalog.delete_staged(change.writer, change.manifest)
        change.manifest = change.manifest._replace(staged=0, claimed=())
        change.segments = {
            n: segment_view
            for n, segment_view in change.segments.items()
            if segment_view.entry.live
        }
