"""Runs the merges that the policy asks for, on a background thread."""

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
from typing import Any, Final, NamedTuple, TypeVar

from swdb.errors import ClosedError, NotFoundError
from swdb.merging import policy
from swdb.merging.changes import Change, apply
from swdb.merging.merge import Merging
from swdb.merging.policy import Merge
from swdb.segments.views import OpenCollection, OpenCollections
from swdb.storage import manifest, pending
from swdb.storage.locks import FileLock
from swdb.storage.manifest import Manifest
from swdb.storage.store import Store
from swdb.storage.transactions import Writer
from swdb.system.machine import cores
from swdb.system.work import Work

_Result = TypeVar("_Result")

# The pause before each round of merges, in which a burst of writes can end.
_SETTLE_SECONDS: Final = 0.02
# The pause while nothing can be merged yet, such as while another handle is merging.
_OCCUPIED_SECONDS: Final = 0.25
# The first and the longest pause after a failure.
_RETRY_SECONDS: Final = (1.0, 60.0)
# Closing waits this long for a hurried merge. Otherwise an app that never runs for long would
# never get a wave segment.
_GRACE_SECONDS: Final = 1.0
# The garbage collector may close a handle on a thread that the merge is waiting for, so closing
# waits no longer than this for the merge to stop.
_JOIN_SECONDS: Final = 5.0
# Writes count as a burst above this rate, which is half the rate at which one core builds a wave
# segment.
_BURST_ROWS_A_SECOND: Final = 10_000
_LATELY_SECONDS: Final = 0.3
# A merge pauses for those of other collections that are this many times smaller.
_OVERTAKING_RATIO: Final = 8

_log: Final = logging.getLogger("swdb")
_all: Final[weakref.WeakSet[Maintenance]] = weakref.WeakSet()
# The threads that may hold a merge lock, each with its database. They must not wait for another.
merging_threads: Final[set[tuple[int, str]]] = set()


def this_thread(store: Store) -> tuple[int, str]:
    return threading.get_ident(), store.path


class _Cancelled(Exception):
    pass


class _Failure(NamedTuple):
    """A collection's last failed merge, after which its next one waits."""

    message: str
    time: float
    pause: float


class Maintenance:
    """One handle's background merges. The thread lives only while there is work for it.

    Each collection has a merge lock. Background merges also take lock 0, so that only one handle
    at a time spends cores and memory on them, however many processes have the database open.
    """

    def __init__(self, store: Store, collections: OpenCollections, *, background: bool) -> None:
        self.background = background and not store.readonly
        self.store = store
        self._collections = collections
        self._failures: dict[int, _Failure] = {}
        self._reset()
        _all.add(self)

    def _reset(self) -> None:
        # The values are the collections that `optimize` or `tune` want to have to themselves.
        self.keep_out: dict[object, int] = {}
        self._lock = threading.RLock()
        self._stopping = threading.Event()
        self._thread: threading.Thread | None = None
        self._wanted = False
        self._has_merged: set[int] = set()
        self._running: dict[int, Merge] = {}
        # For each collection, when rows were last written, and how many were written lately.
        self._written: dict[int, tuple[float, float]] = {}

    @property
    def is_awake(self) -> bool:
        """True if the background thread is running, or is about to start."""
        return self._wanted or self._thread is not None

    def is_established(self, number: int) -> bool:
        """Tells whether the thread is running, and has finished a merge of this collection."""
        return self._thread is not None and number in self._has_merged

    def is_burst(self, number: int, rows: int = 0) -> bool:
        """Counts rows that are being written, and tells if they come too fast for merges."""
        (then, lately), now = self._written.get(number, (0.0, 0.0)), time.monotonic()
        lately = lately * math.exp((then - now) / _LATELY_SECONDS)
        if rows:
            self._written[number] = now, lately + rows
        return lately > _BURST_ROWS_A_SECOND * _LATELY_SECONDS

    def apply(self, collection: OpenCollection, edit: Callable[[Change], _Result]) -> _Result:
        """Makes an edit, and starts the merges that it calls for once it is committed."""

        def noticed(change: Change) -> _Result:
            change.on_pending = self._wake if self.background else None
            return edit(change)

        return apply(self.store, collection, noticed)

    def resume(self) -> None:
        """Starts the merges that earlier handles have left undone."""
        if self.background:
            self.store.after_upgrade = self._wake  # Until then, format 1 has no marks.
            if self._is_any_pending():
                self._wake()

    def status(self, described: Manifest) -> dict[str, Any]:
        with self.store.read() as reader:
            is_marked = pending.is_marked(reader, described.name)
        is_pending = self.background and is_marked and policy.due_merge(described) is not None
        if is_pending and not self.is_awake:  # Another handle has left this merge to be done.
            self._wake()
        failure = self._failures.get(described.number)
        return {
            "running": described.number in self._running,
            "pending": is_pending,
            "error": failure and failure.message,
        }

    def forget_failure(self, number: int) -> None:
        self._failures.pop(number, None)

    def close(self) -> None:
        """Abandons any merge, and closes the store."""
        can_wait = self._thread is not threading.current_thread()
        deadline = time.monotonic() + _GRACE_SECONDS
        for number, merge in self._running.copy().items():
            while can_wait and merge.hurried and self._running.get(number) is merge:
                can_wait = time.monotonic() < deadline
                time.sleep(0.005)
        self._stopping.set()
        thread = self._thread  # One that begins later does nothing.
        self.store.close()
        if thread and thread is not threading.current_thread():
            thread.join(_JOIN_SECONDS)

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

    def _run(self) -> None:
        with self._lock:
            if self._thread is not None:  # It was woken again before it began.
                return
            self._thread = threading.current_thread()
        pause = 0.0
        while not self._stopping.wait(pause):
            try:
                pause = self._round()
            except ClosedError:
                pause = _SETTLE_SECONDS
            except Exception as error:
                _log.warning("the maintenance of %s failed: %s", self.store.path, error)
                pause = _RETRY_SECONDS[1]
            with self._lock:
                if not pause and not self._wanted:
                    self._thread = None
                    return
            pause = pause or _SETTLE_SECONDS

    def _round(self) -> float:
        """Runs a merge in each collection that needs one. Returns the pause, or 0 when done."""
        self._wanted = False
        if not self._is_any_pending():
            return 0.0
        lock = FileLock(self.store.path, "merge", number=0)
        try:
            merging_threads.add(this_thread(self.store))
            if not self.store.acquire(lock, lambda: False):
                return _OCCUPIED_SECONDS
            if not (due := self._find_due()):
                return 0.0
            self._merge_each(due, math.inf)
        finally:
            lock.release()
            merging_threads.discard(this_thread(self.store))
        return _OCCUPIED_SECONDS if all(map(self._must_wait, due)) else _SETTLE_SECONDS

    def _is_any_pending(self) -> bool:
        with self.store.read_committed() as reader:
            return pending.exists(reader)

    def _find_due(self) -> list[Manifest]:
        """Returns the manifests of the collections that need a merge, and unmarks the others.

        A mark can be needless because an upgrade from format 1 marks every collection.
        """
        with self.store.read_committed() as reader:
            marked = pending.manifests(reader)
        due = [x for x in marked if policy.needs_work(x)]
        if len(due) < len(marked):
            self.store.write(partial(_clear_needless, marked), lambda: self._go_on(0))
        return due

    def _must_wait(self, described: Manifest) -> bool:
        failure = self._failures.get(described.number)
        is_resting = failure is not None and time.monotonic() < failure.time + failure.pause
        return is_resting or described.number in self.keep_out.copy().values()

    def _merge_each(self, due: list[Manifest], most_bytes: float) -> None:
        """Runs the due merges of up to `most_bytes`, smallest first."""
        sized = []
        for described in due:
            is_burst = self.is_burst(described.number)
            if (merge := policy.due_merge(described, burst=is_burst)) or not is_burst:
                sized.append((policy.bytes_of(described, merge), described.number, described))
        for size, number, described in sorted(sized):
            if size > most_bytes or number in self._running or self._must_wait(described):
                continue
            try:
                self._merge(self._collections.of(described), size)
            except (_Cancelled, NotFoundError):
                continue
            except ClosedError:
                raise
            except Exception as error:
                self._note_failure(number, error)

    def _merge(self, collection: OpenCollection, size: int) -> None:
        number, next_look = collection.number, time.monotonic() + _OCCUPIED_SECONDS

        def advance(share: float) -> None:
            """Lets small merges overtake this one, which still keeps half of the time."""
            nonlocal next_look
            self._go_on(number)
            if (start := time.monotonic()) >= next_look:
                self._merge_each(self._find_due(), size / _OVERTAKING_RATIO)
                next_look = time.monotonic() + max(_OCCUPIED_SECONDS, time.monotonic() - start)

        lock = FileLock(self.store.path, "merge", number=number)
        try:
            if not self.store.acquire(lock, lambda: False):
                return
            merging = Merging(self.store, collection, partial(self._go_on, number))
            if merge := merging.claim(partial(policy.due_merge, burst=self.is_burst(number))):
                self._running[number] = merge
                # One core is left for the app, unless its process may be about to end.
                merging.run(merge, Work(max(1, cores() - (not merge.hurried)), advance))
                self._has_merged.add(number)
            self.forget_failure(number)
        finally:
            self._running.pop(number, None)
            lock.release()

    def _go_on(self, number: int) -> bool:
        """Raises if the work on this collection must stop. With 0, it only checks for `close`."""
        if self._stopping.is_set():
            raise ClosedError(f"{self.store.path} has been closed")
        if number in self.keep_out.copy().values():
            raise _Cancelled
        return True

    def _note_failure(self, number: int, error: Exception) -> None:
        _log.warning("a background merge in %s failed: %s", self.store.path, error)
        last = self._failures.get(number)
        pause = min(2 * last.pause, _RETRY_SECONDS[1]) if last else _RETRY_SECONDS[0]
        message = f"{type(error).__name__}: {error}"
        self._failures[number] = _Failure(message, time.monotonic(), pause)


def _clear_needless(marked: list[Manifest], writer: Writer) -> None:
    for name in [x.name for x in marked if not policy.needs_work(x)]:
        latest = manifest.get(writer, name)
        pending.mark(writer, name, latest is not None and policy.needs_work(latest))


def _after_fork() -> None:
    merging_threads.clear()
    for maintenance in _all:
        maintenance._reset()


os.register_at_fork(after_in_child=_after_fork)
