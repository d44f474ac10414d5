"""Decides which code a transaction or a snapshot belongs to, among all that runs on its thread.

It belongs to the code that began it, and to what that code runs: the functions that it calls, the
asyncio tasks that it starts, and an event loop that it runs. It does not belong to other tasks, nor
to a signal handler or a finalizer that interrupts it.
"""

from __future__ import annotations

import sys
from contextvars import ContextVar
from typing import Final

from swdb.storage import interruptions

# A task starts with a copy of its creator's context, and so inherits what its creator owns.
_inherited: Final[ContextVar[tuple[Owner, ...]]] = ContextVar("swdb owners", default=())


class Owner:
    """Stands for the code that was running when this object was created."""

    __slots__ = ("_interruptions", "_is_outside_loop", "has_ended")

    def __init__(self) -> None:
        self.has_ended = False
        self._interruptions = interruptions.depth()
        self._is_outside_loop = not _is_loop_running()
        _inherited.set((*[x for x in _inherited.get() if not x.has_ended], self))

    def is_calling(self) -> bool:
        is_own_task = self in _inherited.get() or (self._is_outside_loop and _is_loop_running())
        return is_own_task and interruptions.depth() <= self._interruptions


def _is_loop_running() -> bool:
    """Tells whether this thread is running an event loop, without importing asyncio."""
    find_loop = getattr(sys.modules.get("asyncio"), "_get_running_loop", None)
    return find_loop is not None and find_loop() is not None
