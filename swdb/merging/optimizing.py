"""Runs the merges of `optimize` on the caller's thread, and keeps background merges out."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from typing import Final, TypeAlias

from swdb.errors import BusyError
from swdb.merging import policy
from swdb.merging.changes import Change, apply
from swdb.merging.maintenance import Maintenance, merging_threads, this_thread
from swdb.merging.merge import Merging, sweep
from swdb.merging.policy import Merge
from swdb.segments.views import OpenCollection
from swdb.storage.compacting import compact
from swdb.storage.locks import FileLock
from swdb.storage.manifest import Manifest
from swdb.storage.store import Store
from swdb.system.machine import cores
from swdb.system.work import Work

Progress: TypeAlias = Callable[[float], object]

_PAUSE_SECONDS: Final = 0.02
# A callback that raises before the very end must still cancel the merge, so compaction gets little.
_MERGES_SHARE: Final = 0.99


class _ProgressError(Exception):
    """Carries the app's own error past the code that would take it for one of swdb's."""

    def __init__(self, error: Exception) -> None:
        self.error = error


def optimize(
    maintenance: Maintenance, collection: OpenCollection, progress: Progress | None
) -> None:
    def run(work: Work) -> None:
        if (store := maintenance.store).is_in_transaction:
            apply(store, collection, partial(_merge_in_transaction, work))
        else:
            merge_fully(store, collection, work.stage(0, _MERGES_SHARE))
            compact(store, work.stage(_MERGES_SHARE, 1))
        maintenance.forget_failure(collection.number)
        work.advance(1.0)

    alone(maintenance, collection, run, progress)


def alone(
    maintenance: Maintenance,
    collection: OpenCollection,
    action: Callable[[Work], None],
    progress: Progress | None = None,
) -> None:
    """Runs an action on all cores, while no other merge of this collection runs."""
    store = maintenance.store

    def report(share: float) -> None:
        store.check_writable()
        try:
            if progress is not None:
                progress(share)
        except Exception as error:
            raise _ProgressError(error) from None

    def keep_waiting() -> bool:
        report(0.0)
        return wait_for_merge(store)

    store.check_writable()
    # Whoever holds the merge lock may be waiting for the caller's transaction.
    needs_lock = not store.is_in_transaction
    if (thread := this_thread(store)) in merging_threads:
        raise BusyError(
            f"cannot work on the index of collection {collection.name!r} now, because this call "
            "has interrupted a merge on the same thread; try again once that has ended"
        )
    lock = FileLock(store.path, "merge", number=collection.number)
    try:
        merging_threads.add(thread)
        maintenance.keep_out[lock] = collection.number
        if needs_lock:
            store.acquire(lock, keep_waiting)
        action(Work(cores(), report))
    except _ProgressError as carrier:
        raise carrier.error from carrier.error.__cause__
    finally:
        lock.release()
        maintenance.keep_out.pop(lock, None)
        merging_threads.discard(thread)


def wait_for_merge(store: Store) -> bool:
    """Waits a little for a merge lock, and always says to go on waiting.

    If a writer is blocking the merge that holds the lock, the empty write raises `BusyError`.
    """
    store.write(lambda writer: None)
    time.sleep(_PAUSE_SECONDS)
    return True


def merge_fully(store: Store, collection: OpenCollection, work: Work) -> None:
    """Runs the merges of `optimize` outside the write lock. The caller must be `alone`."""

    def choose(described: Manifest) -> Merge | None:
        merges = policy.full_merges(described.segments, described.settings)
        return merges[0] if merges else None

    with store.read(latest=True) as reader:
        described = collection.view(reader).manifest
    # The merges are counted once, so that this ends however fast others write.
    planned = len(policy.full_merges(described.segments, described.settings))
    for done in range(planned or bool(described.staged)):
        merging = Merging(store, collection, None)
        if merge := merging.claim(choose):
            merging.run(merge, work.stage(done / (planned or 1), (done + 1) / (planned or 1)))


def _merge_in_transaction(work: Work, change: Change) -> None:
    """Merges inside the caller's transaction, where staging would gain nothing."""
    sweep(change)
    entries = [segment_view.entry for segment_view in change.segments.values()]
    merges = policy.full_merges(entries, change.manifest.settings)
    for done, merge in enumerate(merges):
        change.merge(merge, work.stage(done / len(merges), (done + 1) / len(merges)))
