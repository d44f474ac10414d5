"""Locks between threads and processes, which the system frees when a process dies."""

import fcntl
import os
import time
from collections.abc import Callable
from typing import Final

_FIRST_PAUSE: Final = 0.0001
_LONGEST_PAUSE: Final = 0.002

_descriptors: Final[set[int]] = set()


class HeldLock:
    """One holding of a lock file. Each has its own descriptor, so threads exclude one another."""

    def __init__(self, path: str) -> None:
        self._process = os.getpid()
        self._descriptor = os.open(path, os.O_RDONLY | os.O_CREAT, 0o666)
        _descriptors.add(self._descriptor)

    def wait(self, keep_waiting: Callable[[], bool]) -> bool:
        # A blocking flock can be neither timed nor cancelled.
        pause = _FIRST_PAUSE
        while True:
            try:
                fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                if not keep_waiting():
                    return False
                time.sleep(pause)
                pause = min(pause * 1.5, _LONGEST_PAUSE)
            else:
                return True

    def release(self) -> None:
        descriptor, self._descriptor = self._descriptor, -1
        if descriptor >= 0 and self._process == os.getpid():
            # Closing alone would leave it locked while a new child still has a copy.
            fcntl.flock(descriptor, fcntl.LOCK_UN)
            _descriptors.discard(descriptor)
            os.close(descriptor)


def acquire(directory: str, name: str, keep_waiting: Callable[[], bool]) -> HeldLock | None:
    """Waits for a lock for as long as `keep_waiting` says so.

    Whoever is next holds a turnstile, so that a holder who comes straight back cannot starve them.
    """
    turnstile = HeldLock(os.path.join(directory, f"{name}.queue"))
    try:
        if not turnstile.wait(keep_waiting):
            return None
        lock = HeldLock(os.path.join(directory, f"{name}.lock"))
        try:
            if lock.wait(keep_waiting):
                return lock
        except BaseException:
            lock.release()
            raise
        lock.release()
        return None
    finally:
        turnstile.release()


def _forget_in_child() -> None:
    # With a copy of the descriptor, a child would keep the lock alive after its parent's death.
    while _descriptors:
        os.close(_descriptors.pop())


os.register_at_fork(after_in_child=_forget_in_child)
