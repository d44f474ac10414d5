"""Provides locks between threads and processes, which the system frees when a process dies."""

import fcntl
import os
import struct
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Final

_FIRST_PAUSE: Final = 0.0001
_LONGEST_PAUSE: Final = 0.002
_END_OF_PROCESS_IDS: Final = 1 << 32
# This is Linux's `struct flock`: the kind of lock, an origin, a start, a length and a process.
_RANGE: Final = struct.Struct("hhqqi4x")
_RANGE_KINDS: Final = {
    fcntl.LOCK_SH: fcntl.F_RDLCK,
    fcntl.LOCK_EX: fcntl.F_WRLCK,
    fcntl.LOCK_UN: fcntl.F_UNLCK,
}

_descriptors: Final[set[int]] = set()


def _has_range_locks() -> bool:
    """Tells whether a range of bytes can be locked by one opening of a file, not by a process."""
    if sys.platform == "linux":
        with suppress(OSError, AttributeError), open(os.devnull, "rb") as file:
            fcntl.fcntl(file, fcntl.F_OFD_GETLK, _RANGE.pack(fcntl.F_RDLCK, os.SEEK_SET, 0, 1, 0))
            return True
    return False


HAS_RANGE_LOCKS = _has_range_locks()


def lock_byte(descriptor: int, offset: int, mode: int) -> None:
    """Does for one byte what `flock` does for a file. It raises BlockingIOError and never waits."""
    if sys.platform == "linux":
        request = _RANGE.pack(_RANGE_KINDS[mode], os.SEEK_SET, offset, 1, 0)
        fcntl.fcntl(descriptor, fcntl.F_OFD_SETLK, request)


def is_locked_by_others(descriptor: int, process: int) -> bool:
    """Tells whether the byte at any process's id is locked, apart from this one's."""
    return any(_is_locked(descriptor, ids) for ids in ids_other_than(process))


def ids_other_than(process: int) -> list[range]:
    return [ids for ids in (range(1, process), range(process + 1, _END_OF_PROCESS_IDS)) if ids]


def _is_locked(descriptor: int, offsets: range) -> bool:
    """Tells whether others have locked any of these bytes. Without range locks, it says no."""
    if sys.platform == "linux" and HAS_RANGE_LOCKS:
        request = _RANGE.pack(fcntl.F_WRLCK, os.SEEK_SET, offsets.start, len(offsets), 0)
        kind: int = _RANGE.unpack(fcntl.fcntl(descriptor, fcntl.F_OFD_GETLK, request))[0]
        return kind != fcntl.F_UNLCK
    return False


def open_in_this_process(path: str, access: int) -> int:
    """Opens or creates a file to lock. A forked child closes its copy of the descriptor."""
    descriptor = os.open(path, access | os.O_CREAT, 0o666)
    _descriptors.add(descriptor)
    return descriptor


def close_in_this_process(descriptor: int) -> None:
    _descriptors.discard(descriptor)
    os.close(descriptor)


class _Holding:
    """Locks a file, or one byte of it. Each opens the file anew, so it excludes threads too."""

    def __init__(self, path: str, byte: int | None) -> None:
        self.path = path
        self._byte = byte
        self._opened: list[int] = []

    def acquire(self, keep_waiting: Callable[[], bool], mode: int) -> bool:
        # Whoever is next holds the queue, so a holder who comes straight back cannot starve them.
        if not self._take(".queue", fcntl.LOCK_EX, keep_waiting):
            return False
        if not self._take(".lock", mode, keep_waiting):
            return False
        self._close_oldest()
        return True

    def release(self) -> None:
        while self._opened:
            self._close_oldest()

    def _take(self, suffix: str, mode: int, keep_waiting: Callable[[], bool]) -> bool:
        access = os.O_RDONLY if self._byte is None else os.O_RDWR
        descriptor = open_in_this_process(self.path + suffix, access)
        self._opened.append(descriptor)
        # A call that blocks could be neither timed nor cancelled.
        pause = _FIRST_PAUSE
        while True:
            try:
                self._set(descriptor, mode)
            except BlockingIOError:
                if not keep_waiting():
                    return False
                time.sleep(pause)
                pause = min(pause * 1.5, _LONGEST_PAUSE)
            else:
                return True

    def _set(self, descriptor: int, mode: int) -> None:
        if self._byte is None:
            fcntl.flock(descriptor, mode | fcntl.LOCK_NB)
        else:
            lock_byte(descriptor, self._byte, mode)

    def _close_oldest(self) -> None:
        descriptor = self._opened[0]
        # Closing alone would leave it locked while a new child still has a copy.
        self._set(descriptor, fcntl.LOCK_UN)
        del self._opened[0]
        close_in_this_process(descriptor)


# For each lock that stands in for numbered ones, this has the thread that took it and its shares.
_shares: Final[dict["FileLock", tuple[int, _Holding]]] = {}


class FileLock:
    """Takes and frees the lock with this name in a database's folder.

    Each `number`, from 0 to 2**63 - 1, is a lock of its own, on that byte of the file. On a system
    without such locks, all the numbers above 0 share one lock, under which a thread can hold any
    of them at once. Several shared locks could deadlock threads that want different numbers.
    """

    def __init__(self, directory: str, name: str, *, number: int | None = None) -> None:
        self._number = number
        self._is_share = bool(number) and not HAS_RANGE_LOCKS
        path = f"{directory}/{name}{'-numbered' if self._is_share else ''}"
        self._holding = _Holding(path, number if HAS_RANGE_LOCKS else None)
        self._process = os.getpid()

    def exists(self) -> bool:
        """Tells whether the lock has ever been taken."""
        return os.path.exists(self._holding.path + ".lock")

    def acquire(self, keep_waiting: Callable[[], bool], *, shared: bool = False) -> bool:
        """Waits for as long as `keep_waiting` says so. Call `release` however this ends."""
        if self._is_share:
            return self._acquire_share(keep_waiting)
        return self._holding.acquire(keep_waiting, fcntl.LOCK_SH if shared else fcntl.LOCK_EX)

    def _acquire_share(self, keep_waiting: Callable[[], bool]) -> bool:
        thread = threading.get_ident()
        held = {
            lock._number: holding
            for lock, (owner, holding) in _shares.copy().items()
            if owner == thread and holding.path == self._holding.path
        }
        if held and self._number not in held:
            self._holding = next(iter(held.values()))
        elif not self._holding.acquire(keep_waiting, fcntl.LOCK_EX):
            return False
        _shares[self] = thread, self._holding
        return True

    def release(self) -> None:
        """Frees the lock. It is safe to call this again, should Ctrl-C cut it short."""
        if self._process != os.getpid():
            return
        if self._is_share:
            _shares.pop(self, None)
            if any(holding is self._holding for _, holding in _shares.copy().values()):
                self._holding = _Holding(self._holding.path, None)
        self._holding.release()


def _forget_in_child() -> None:
    # With a copy of the descriptor, a child would keep the lock alive after its parent's death.
    _shares.clear()
    while _descriptors:
        os.close(_descriptors.pop())


os.register_at_fork(after_in_child=_forget_in_child)
