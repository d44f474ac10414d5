"""The writes and snapshots that each thread has open on one database, through any handle."""

from __future__ import annotations

import os
import threading
import weakref
from dataclasses import dataclass
from typing import Final

from swdb.storage.environment import Environment
from swdb.storage.maps import Map
from swdb.storage.ownership import Owner
from swdb.storage.transactions import Reader, Writer


@dataclass(slots=True, eq=False)
class Scope:
    reader: Reader
    handle: object
    # None for a single call's write, which nothing may join, since its state is half made.
    owner: Owner | None

    def is_callers(self, handle: object) -> bool:
        return self.handle is handle and self.owner is not None and self.owner.is_calling()


class Scopes(list[Scope]):
    """One thread's, oldest first. Generators and asyncio tasks can end them in any order.

    No method uses a generator, because Python drops a Ctrl-C that lands as it closes one.
    """

    def last_write(self) -> Scope | None:
        writes = [x for x in self[:] if isinstance(x.reader, Writer)]
        return writes[-1] if writes else None

    def seen_by_caller(self, handle: object) -> Reader | None:
        """What the calling code reads from, if that is not the last commit."""
        for scope in self[::-1]:
            if scope.is_callers(handle):
                # LMDB allows no use of a transaction while another is nested in it.
                is_write = isinstance(scope.reader, Writer)
                return self._innermost(scope.reader) if is_write else scope.reader
        return None

    def _innermost(self, writer: Reader) -> Reader:
        begun = [x for x in self[:] if isinstance(x.reader, Writer) and hasattr(x.reader, "raw")]
        return begun[-1].reader if begun else writer

    def held_map(self) -> Map | None:
        return next(filter(None, [getattr(x.reader, "map", None) for x in self[:]]), None)

    def end(self, scope: Scope) -> None:
        """Undoes what a write has not committed. Safe to call again, should Ctrl-C cut it short."""
        if isinstance(scope.reader, Writer):
            scope.reader.end()
        if scope.owner:
            scope.owner.has_ended = True
        if scope in self:
            self.remove(scope)

    def end_abandoned(self) -> None:
        for scope in self[::-1]:
            if isinstance(scope.reader, Writer) and scope.reader.is_abandoned:
                self.end(scope)


class _Life:
    """Goes when its thread ends, and on that thread."""


class PerThread(threading.local):
    def __init__(self) -> None:
        self.scopes = Scopes()
        self.life = _Life()


_by_environment: Final[weakref.WeakKeyDictionary[Environment, PerThread]] = (
    weakref.WeakKeyDictionary()
)


def of(environment: Environment) -> PerThread:
    return _by_environment.setdefault(environment, PerThread())


def _after_fork() -> None:
    """The child is no part of what its parent has open."""
    for local in _by_environment.values():
        local.scopes, local.life = Scopes(), _Life()


os.register_at_fork(after_in_child=_after_fork)
