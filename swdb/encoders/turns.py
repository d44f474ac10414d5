"""A fair lock, with which threads take turns in the order of their arrival.

With `threading.Lock`, a thread that encodes one batch after another usually takes the lock again
before a waiting search has woken up.
"""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Final, TypeVar

from swdb.errors import BusyError

_Result = TypeVar("_Result")

# A waiting thread looks at the line this often, in case Ctrl-C stopped another from waking it.
_POLL_SECONDS: Final = 0.1
# A signal handler or a finalizer can ask for one lock while its thread holds another. Two threads
# that did so in opposite orders would wait forever, so such a wait is limited.
_NESTED_SECONDS: Final = 30.0


class _Local(threading.local):
    is_in_turn = False


_local: Final = _Local()


class Place:
    """One call's place in the line for a lock."""

    def __init__(self) -> None:
        self.thread = threading.get_ident()
        self.wake_ups: SimpleQueue[None] = SimpleQueue()


class FairLock:
    """The lock belongs to the thread whose place is first in line.

    A call that interrupts another on the same thread shares its turn, whether that call holds the
    lock or still waits for it. The line is changed only by single list operations, which are
    atomic, so there is no inner lock for a signal handler to run into.
    """

    def __init__(self) -> None:
        self._line: list[Place] = []

    def run(self, action: Callable[[], _Result]) -> _Result:
        """Calls `action` in this thread's turn. Ctrl-C could skip the exit of a `with` block."""
        place, is_nested = Place(), _local.is_in_turn
        try:
            if not self.join(place, _NESTED_SECONDS if is_nested else math.inf):
                raise BusyError(
                    "a call that interrupted one model, such as a signal handler or a finalizer, "
                    f"waited {_NESTED_SECONDS:g} s for another model that is in use"
                )
            _local.is_in_turn = True
            return action()
        finally:
            try:
                _local.is_in_turn = is_nested
                self.leave(place)
            except BaseException:
                self.leave(place)
                raise

    def join(self, place: Place, seconds: float) -> bool:
        """Waits in line, and tells whether the turn came in time. Call `leave` in either case."""
        deadline = time.monotonic() + seconds
        self._line.append(place)
        while self._line[0].thread != place.thread:
            if time.monotonic() >= deadline:
                return False
            with suppress(Empty):
                place.wake_ups.get(timeout=_POLL_SECONDS)
        return True

    def leave(self, place: Place) -> None:
        """Gives up the place and wakes the next thread. Calling it twice does no harm."""
        if place in self._line:
            self._line.remove(place)
        line = self._line.copy()
        for waiting in line:
            if waiting.thread == line[0].thread:
                waiting.wake_ups.put(None)

    def forget_other_threads(self) -> bool:
        """Clears the line in a forked child, and tells whether a lost thread held the lock."""
        thread = threading.get_ident()
        was_held = bool(self._line) and self._line[0].thread != thread
        self._line = [place for place in self._line if place.thread == thread]
        return was_held
