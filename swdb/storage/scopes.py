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
    # This is None for the write of a single call. No other code may join that write, because its
    # changes are incomplete until the call returns.
    owner: Owner | None

    def is_callers(self, handle: object) -> bool:
        return self.handle is handle and self.owner is not None and self.owner.is_calling()


class Scopes(list[Scope]):
    """The open scopes of one thread, oldest first. Generators and tasks can end them in any order.

    No method uses a generator, because Python drops a Ctrl-C that lands as it closes one.
    """

    def last_write(self) -> Scope | None:
        writes = [x for x in self[:] if isinstance(x.reader, Writer)]
        return writes[-1] if writes else None

    def seen_by_caller(self, handle: object) -> Reader | None:
        """Returns the transaction or snapshot that the calling code reads from, if it has one."""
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
        """Ends a scope, and undoes uncommitted writes. It is safe to repeat after a Ctrl-C."""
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
    """An object that is freed when its thread ends, so that a finalizer can run on that thread."""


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
    """Makes a forked child forget the transactions and snapshots that its parent has open."""
    for local in _by_environment.values():
        local.scopes, local.life = Scopes(), _Life()


os.register_at_fork(after_in_child=_after_fork)
