"""Locks between threads and processes, which the system frees when a process dies."""

import fcntl
import os
import time
from collections.abc import Callable
from typing import Final

_FIRST_PAUSE: Final = 0.0001
_LONGEST_PAUSE: Final = 0.002

_descriptors: Final[set[int]] = set()


class FileLock:
    """One holding of a lock. Each opens the file anew, so threads exclude one another too."""

    def __init__(self, directory: str, name: str) -> None:
        self._opened: list[int] = []
        self._path = f"{directory}/{name}"
        self._process = os.getpid()

    def exists(self) -> bool:
        """Whether it has ever been taken."""
        return os.path.exists(self._path + ".lock")

    def acquire(self, keep_waiting: Callable[[], bool], *, shared: bool = False) -> bool:
        """Waits for as long as `keep_waiting` says so. Call `release` however this ends.

        Whoever is next holds a turnstile, so a holder who comes straight back cannot starve them.
        """
        if not self._take(".queue", fcntl.LOCK_EX, keep_waiting):
            return False
        if not self._take(".lock", fcntl.LOCK_SH if shared else fcntl.LOCK_EX, keep_waiting):
            return False
        self._close_oldest()
        return True

    def release(self) -> None:
        """Safe to call again, should Ctrl-C cut it short."""
        while self._opened and self._process == os.getpid():
            self._close_oldest()

    def _take(self, suffix: str, mode: int, keep_waiting: Callable[[], bool]) -> bool:
        descriptor = os.open(self._path + suffix, os.O_RDONLY | os.O_CREAT, 0o666)
        self._opened.append(descriptor)
        _descriptors.add(descriptor)
        # A blocking flock can be neither timed nor cancelled.
        pause = _FIRST_PAUSE
        while True:
            try:
                fcntl.flock(descriptor, mode | fcntl.LOCK_NB)
            except BlockingIOError:
                if not keep_waiting():
                    return False
                time.sleep(pause)
                pause = min(pause * 1.5, _LONGEST_PAUSE)
            else:
                return True

    def _close_oldest(self) -> None:
        descriptor = self._opened[0]
        # Closing alone would leave it locked while a new child still has a copy.
        fcntl.flock(descriptor, fcntl.LOCK_UN)
        _descriptors.discard(descriptor)
        del self._opened[0]
        os.close(descriptor)


def _forget_in_child() -> None:
    # With a copy of the descriptor, a child would keep the lock alive after its parent's death.
    while _descriptors:
        os.close(_descriptors.pop())


os.register_at_fork(after_in_child=_forget_in_child)
