"""Runs the merges that the policy asks for: on a thread of its own, or now, for `optimize`."""

from __future__ import annotations

import _thread
import logging
import math
import os
import threading
import time
import weakref
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, Final, NamedTuple

from swdb.errors import ClosedError, NotFoundError
from swdb.merging import policy
from swdb.merging.changes import Change, apply
from swdb.merging.merge import Merging, sweep
from swdb.merging.policy import Merge
from swdb.segments.views import OpenCollection, OpenCollections
from swdb.storage import manifest
from swdb.storage.locks import FileLock
from swdb.storage.manifest import Manifest
from swdb.storage.store import Store
from swdb.storage.transactions import Writer
from swdb.system.machine import cores
from swdb.system.work import Work

# The pause before each round of merges, in which a burst of writes can end; the pause while another
# handle is merging; and the first and the longest pause after a failure.
_SETTLE_SECONDS: Final = 0.02
_OCCUPIED_SECONDS: Final = 0.25
_RETRY_SECONDS: Final = (1.0, 60.0)
# How long closing waits for a hurried merge. Without this, an app that never runs for long would
# never get a wave segment.
_GRACE_SECONDS: Final = 1.0
# The collector may close a handle on a thread that the merge is waiting for.
_JOIN_SECONDS: Final = 5.0
# Half the rate at which one core builds a wave segment, and the time over which a rate is taken.
_BURST_ROWS_A_SECOND: Final = 10_000
_LATELY_SECONDS: Final = 0.3

_log: Final = logging.getLogger("swdb")
_all: Final[weakref.WeakSet[Maintenance]] = weakref.WeakSet()


class _Cancelled(Exception):
    pass


class _Failure(NamedTuple):
    """A collection's last failed merge, after which its next one waits."""

    message: str
    time: float
    pause: float


def _due(described: Manifest, *, burst: bool = False) -> Merge | None:
    abandoned = bool(described.staged) or any(entry.hurried for entry in described.segments)
    return policy.background_merge(
        described.segments, described.settings, abandoned=abandoned, burst=burst
    )


def _needs_work(described: Manifest) -> bool:
    return bool(described.staged or _due(described))


class Maintenance:
    """One handle's merges. The thread lives only while there is work for it."""

    def __init__(self, store: Store, collections: OpenCollections, *, background: bool) -> None:
        self.background = background and not store.readonly
        self._store = store
        self._collections = collections
        self._failures: dict[int, _Failure] = {}
        self._reset()
        _all.add(self)

    def _reset(self) -> None:
        self._lock = threading.RLock()
        self._stopping = threading.Event()
        self._thread: threading.Thread | None = None
        self._wanted = False
        self._has_merged = False
        self._optimizing = 0
        self._written = (0.0, 0.0)  # When rows were last written, and how many lately.
        self._current: tuple[int, Merge] | None = None

    @property
    def is_established(self) -> bool:
        """Whether the thread is at work and has finished a merge, so that more are likely to."""
        return self._thread is not None and self._has_merged

    @property
    def is_awake(self) -> bool:
        """Whether the thread is at work, or about to be."""
        return self._wanted or self._thread is not None

    def is_burst(self, rows: int = 0) -> bool:
        """Counts rows that are being written. Whether they come faster than merges can follow."""
        (then, lately), now = self._written, time.monotonic()
        lately = lately * math.exp((then - now) / _LATELY_SECONDS)
        if rows:
            self._written = now, lately + rows
        return lately > _BURST_ROWS_A_SECOND * _LATELY_SECONDS

    def resume(self) -> None:
        """Takes up whatever earlier handles have left to do."""
        if self.background:
            with self._store.read() as reader:
                if any(map(_needs_work, manifest.every_sound(reader))):
                    self._wake()

    def notice(self, described: Manifest, writer: Writer) -> None:
        """Looks at a manifest that is about to be committed."""
        if self.background and (self.is_awake or _needs_work(described)):
            writer.after_commit.add(self._wake)

    def _wake(self) -> None:
        with self._lock:
            self._wanted = True
            if self._thread is None and not self._stopping.is_set():
                # `Thread.start` can swallow a Ctrl-C, so it is called where none arrives.
                with suppress(RuntimeError):  # The interpreter is exiting.
                    _thread.start_new_thread(self._start, ())

    def _start(self) -> None:
        with suppress(RuntimeError):
            threading.Thread(target=self._run, name="swdb maintenance", daemon=True).start()

    def status(self, described: Manifest) -> dict[str, Any]:
        current, failure = self._current, self._failures.get(described.number)
        return {
            "running": current is not None and current[0] == described.number,
            "pending": self.background and _due(described) is not None,
            "error": failure and failure.message,
        }

    def close(self) -> None:
        """Abandons any merge, and closes the store."""
        can_wait = self._thread is not threading.current_thread()
        deadline = time.monotonic() + _GRACE_SECONDS
        hurried = self._current if self._current and self._current[1].hurried else None
        while can_wait and hurried and self._current is hurried and time.monotonic() < deadline:
            time.sleep(0.005)
        self._stopping.set()
        thread = self._thread  # One that begins later does nothing.
        self._store.close()
        if can_wait and thread:
            thread.join(_JOIN_SECONDS)

    def _run(self) -> None:
        with self._lock:
            if self._thread is not None:  # It was woken again before it began.
                return
            self._thread = threading.current_thread()
        pause = 0.0
        while not self._stopping.wait(pause):
            try:
                pause = self._round()
            except (_Cancelled, ClosedError, NotFoundError):
                pause = _SETTLE_SECONDS
            except Exception as error:
                _log.warning("the maintenance of %s failed: %s", self._store.path, error)
                pause = _RETRY_SECONDS[1]
            with self._lock:
                if not pause and not self._wanted:
                    self._thread = None
                    return
            pause = pause or _SETTLE_SECONDS

    def _round(self) -> float:
        """Runs a merge in each collection that needs one. Returns the pause, or 0 when done."""
        self._wanted = False
        with self._store.read() as reader:
            due = [found for found in manifest.every_sound(reader) if _needs_work(found)]
        if not due:
            return 0.0
        if not (due := [x for x in due if not self._is_resting(x.number)]):
            return _OCCUPIED_SECONDS
        if self.is_burst() and not (due := [x for x in due if _due(x, burst=True)]):
            return _SETTLE_SECONDS
        lock = FileLock(self._store.path, "merge")
        try:
            if self._optimizing or not self._store.acquire(lock, lambda: False):
                return _OCCUPIED_SECONDS
            for described in due:
                try:
                    self._merge_in_background(self._collections.of(described))
                    self._failures.pop(described.number, None)
                except (_Cancelled, ClosedError, NotFoundError):
                    raise
                except Exception as error:
                    self._note_failure(described.number, error)
        finally:
            self._current = None
            lock.release()
        return _SETTLE_SECONDS

    def _is_resting(self, number: int) -> bool:
        failure = self._failures.get(number)
        return failure is not None and time.monotonic() < failure.time + failure.pause

    def _note_failure(self, number: int, error: Exception) -> None:
        _log.warning("a background merge in %s failed: %s", self._store.path, error)
        last = self._failures.get(number)
        pause = min(2 * last.pause, _RETRY_SECONDS[1]) if last else _RETRY_SECONDS[0]
        message = f"{type(error).__name__}: {error}"
        self._failures[number] = _Failure(message, time.monotonic(), pause)

    def _merge_in_background(self, collection: OpenCollection) -> None:
        def go_on(share: float = 0) -> bool:
            if self._stopping.is_set() or self._optimizing:
                raise _Cancelled
            return True

        merging = Merging(self._store, collection, go_on)
        if merge := merging.claim(partial(_due, burst=self.is_burst())):
            self._current = (collection.number, merge)
            # One core is left for the app, unless its process may be about to end.
            merging.run(merge, Work(max(1, cores() - (not merge.hurried)), go_on))
            self._has_merged = True

    def optimize(
        self, collection: OpenCollection, progress: Callable[[float], object] | None
    ) -> None:
        def run(work: Work) -> None:
            if self._store.is_in_transaction:
                self._optimize_in_transaction(collection, work)
            else:
                self._optimize(collection, work)
            self._failures.pop(collection.number, None)
            work.advance(1.0)

        self.alone(run, progress)

    def alone(
        self, action: Callable[[Work], None], progress: Callable[[float], object] | None = None
    ) -> None:
        """Runs an action on all cores, with no merge beside it."""

        def report(share: float) -> None:
            self._store.check_writable()
            if progress is not None:
                progress(share)

        def keep_waiting() -> bool:
            """Another's merge may take long, but an empty write finds if a writer blocks it."""
            report(0.0)
            self._store.write(lambda writer: None)
            time.sleep(_SETTLE_SECONDS)
            return True

        self._store.check_writable()
        lock = FileLock(self._store.path, "merge")
        with self._lock:
            self._optimizing += 1
        try:
            # Whoever holds the merge lock may be waiting for this thread's transaction.
            if not self._store.is_in_transaction:
                self._store.acquire(lock, keep_waiting)
            action(Work(cores(), report))
        finally:
            lock.release()
            with self._lock:
                self._optimizing -= 1

    def _optimize(self, collection: OpenCollection, work: Work) -> None:
        def choose(described: Manifest) -> Merge | None:
            merges = policy.full_merges(described.segments, described.settings)
            return merges[0] if merges else None

        with self._store.read(latest=True) as reader:
            described = collection.view(reader).manifest
        # Counted once, so that this ends however fast others write.
        planned = len(policy.full_merges(described.segments, described.settings))
        for done in range(planned or bool(described.staged)):
            merging = Merging(self._store, collection, None)
            if merge := merging.claim(choose):
                merging.run(merge, work.stage(done / (planned or 1), (done + 1) / (planned or 1)))

    def _optimize_in_transaction(self, collection: OpenCollection, work: Work) -> None:
        """The write lock is held already, so there is nothing to gain from staging."""

        def edit(change: Change) -> None:
            sweep(change)
            entries = [segment_view.entry for segment_view in change.segments.values()]
            merges = policy.full_merges(entries, change.manifest.settings)
            for done, merge in enumerate(merges):
                change.merge(merge, work.stage(done / len(merges), (done + 1) / len(merges)))

        apply(self._store, collection, edit)


def _after_fork() -> None:
    for maintenance in _all:
        maintenance._reset()


os.register_at_fork(after_in_child=_after_fork)
