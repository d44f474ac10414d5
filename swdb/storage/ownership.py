"""Decides which code a transaction or a snapshot belongs to, among all that runs on its thread.

It belongs to the code that began it, and to what that code runs: the functions that it calls, the
asyncio tasks that it starts, and an event loop that it runs. It does not belong to other tasks, nor
to a signal handler or a finalizer that interrupts it. If the task that began it ends and leaves it
open, it passes to the code that ran the loop, once the loop has stopped.
"""

from __future__ import annotations

import sys
import weakref
from contextvars import ContextVar
from typing import Any, Final

from swdb.storage import interruptions

# A task starts with a copy of its creator's context, and so inherits what its creator owns.
_inherited: Final[ContextVar[tuple[Owner, ...]]] = ContextVar("swdb owners", default=())


class Owner:
    """Stands for the code that was running when this object was created."""

    __slots__ = ("_greenlet", "_interruptions", "_loop_run", "_task", "has_ended")

    def __init__(self) -> None:
        self.has_ended = False
        self._interruptions = interruptions.depth()
        self._loop_run, self._greenlet = _current_loop_run(), _current_greenlet()
        # The reference is weak, so that a forgotten task is still collected, which ends its block.
        self._task = weakref.ref(task) if (task := _current_task()) else None
        _inherited.set((*[x for x in _inherited.get() if not x.has_ended], self))

    def is_calling(self) -> bool:
        is_own_task = self in _inherited.get() or self._has_whole_thread()
        return is_own_task and interruptions.depth() <= self._interruptions

    def _has_whole_thread(self) -> bool:
        """Tells whether the owner is outside any event loop, so that it runs whatever runs."""
        if self._task and (task := self._task()) and not task.done():
            return False
        is_outside_loop = self._loop_run is None or self._loop_run is not _current_loop_run()
        return is_outside_loop and self._greenlet == _current_greenlet()


def _current_loop_run() -> object:
    """Returns an object that stands for this run of the thread's event loop, or None.

    A loop installs a new hook for asynchronous generators each time that it starts to run.
    """
    return sys.get_asyncgen_hooks().firstiter


def _current_task() -> Any:
    """Returns the running asyncio task or None, without importing asyncio."""
    asyncio: Any = sys.modules.get("asyncio")
    if hasattr(asyncio, "current_task") and asyncio._get_running_loop():
        return asyncio.current_task()
    return None


def _current_greenlet() -> int:
    """Identifies the running greenlet, as greenlets take turns like tasks. The main one is 0."""
    find = getattr(sys.modules.get("greenlet"), "getcurrent", None)
    return id(find()) if find and find().parent is not None else 0
