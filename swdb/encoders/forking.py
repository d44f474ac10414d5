"""Keeps models usable in a forked child, which has only the thread that called `fork`."""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Iterable

from swdb.encoders.turns import FairLock, Place


class _Local(threading.local):
    def __init__(self) -> None:
        self.places: list[tuple[FairLock, Place]] = []


_local = _Local()
_has_lost_thread_pools = False


def hold(locks: Iterable[FairLock], seconds: float) -> None:
    """Waits up to so many seconds for each lock, so that the fork cuts no call short.

    A thread inside a model may hold locks of the native libraries, which the child cannot free.
    """
    for lock in locks:
        place = Place()
        _local.places.append((lock, place))
        lock.join(place, seconds)


def release() -> None:
    """Leaves the locks that this thread asked for before the fork."""
    while _local.places:
        lock, place = _local.places.pop()
        lock.leave(place)


def note_child() -> None:
    """Notes whether the parent may have started the thread pools of a model's libraries."""
    global _has_lost_thread_pools
    _has_lost_thread_pools = "torch" in sys.modules or "tokenizers" in sys.modules


def avoid_lost_thread_pools() -> None:
    """Makes a child compute on the calling thread. Work given to a lost pool would never end."""
    if _has_lost_thread_pools:
        os.environ["TOKENIZERS_PARALLELISM"] = "false"
        torch = sys.modules.get("torch")
        if torch is not None and torch.get_num_threads() > 1:
            torch.set_num_threads(1)
