"""One handle's way into a database: it begins transactions, and knows each thread's open ones."""

from __future__ import annotations

import os
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Final, TypeVar

import lmdb

from swdb.errors import BusyError, ClosedError, InputError, ReadOnlyError
from swdb.storage import environment
from swdb.storage.environment import Lease
from swdb.storage.locks import FileLock
from swdb.storage.transactions import Reader, Writer

_Result = TypeVar("_Result")

_stores: Final[weakref.WeakSet[Store]] = weakref.WeakSet()


class _Local(threading.local):
    def __init__(self) -> None:
        # The snapshots and writes that this thread has open. Its reads see the last. Generators
        # and asyncio tasks can end them in any order.
        self.scopes: list[Reader] = []


class Store:
    """Closing never waits: whichever call ends last lets go of the map."""

    def __init__(self, path: str, *, readonly: bool, durability: str, timeout: float) -> None:
        self.path = path
        self.readonly = readonly
        self.timeout = timeout
        self._local = _Local()
        self._lease: Lease | None = environment.acquire(
            path, readonly=readonly, durability=durability
        )
        # LMDB's settings are those of the process's first handle, which may be weaker.
        order = environment.DURABILITIES
        self._sync = order.index(durability) < order.index(self._lease.environment.durability)
        _stores.add(self)

    @property
    def closed(self) -> bool:
        return self._lease is None

    @property
    def writer(self) -> Writer | None:
        """The write that this thread is in."""
        scopes = self._local.scopes
        return scopes[-1] if scopes and isinstance(scopes[-1], Writer) else None

    def read(self, latest: bool = False) -> Reader:
        """What this thread sees, to be used in a `with`. `latest` looks past its snapshot."""
        lease, scopes = self._lease or self._open_lease(), self._local.scopes
        if scopes and scopes[-1].state < 0:
            return scopes[-1]
        reader = Reader()
        if scopes and not latest:
            reader.raw, reader.state = scopes[-1].raw, scopes[-1].state
        else:
            try:
                files = lease.environment.lmdb or lease.environment.connect()
                reader.raw = files.begin(None, None, False, True)
            except lmdb.Error as error:
                raise environment.translate(error, self.path) from None
            reader.state = reader.raw.id()
        reader.lease = lease
        return reader

    @contextmanager
    def snapshot(self) -> Iterator[None]:
        scopes = self._local.scopes
        with self.read() as reader:
            if isinstance(reader, Writer):
                yield
                return
            try:
                scopes.append(reader)
                yield
            finally:
                _leave(scopes, reader)

    def write(
        self, action: Callable[[Writer], _Result], keep_waiting: Callable[[], bool] | None = None
    ) -> _Result:
        """Commits if the action ends well. Inside another write, it is a part of that one.

        It takes a function because Ctrl-C can skip the exit of a `with`, but not a `finally`.
        """
        writer, scopes = Writer(self.path, self.writer), self._local.scopes
        try:
            self._begin(writer, keep_waiting)
            result = action(writer)
            self._commit(writer, scopes)
        except lmdb.Error as error:
            raise environment.translate(error, self.path) from None
        finally:
            try:
                _end(scopes, writer)
            except BaseException:
                _end(scopes, writer)
                raise
        _announce(writer)
        return result

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """A write that lasts for a block."""
        writer, scopes = Writer(self.path, self.writer), self._local.scopes
        try:
            self._begin(writer, None)
            yield
            self._commit(writer, scopes)
        except lmdb.Error as error:
            raise environment.translate(error, self.path) from None
        finally:
            _end(scopes, writer)
        _announce(writer)

    def _begin(self, writer: Writer, keep_waiting: Callable[[], bool] | None) -> None:
        self.check_writable()
        writer.lease, parent = self._open_lease(), writer.parent
        deadline = time.monotonic() + self.timeout

        def in_time() -> bool:
            return not self.closed and time.monotonic() < deadline

        if parent is None and not self.acquire(writer.lock, keep_waiting or in_time):
            self.check_writable()
            raise BusyError(
                f"another writer has held {self.path} for {self.timeout:g} s; nothing was written"
            )
        writer.lease.environment.clear_dead_readers()
        files = writer.lease.environment.connect()
        writer.raw = files.begin(None, parent.raw if parent else None, True, True)
        self._local.scopes.append(writer)

    def _commit(self, writer: Writer, scopes: list[Reader]) -> None:
        if writer.is_inherited:
            return
        self.check_writable()
        if scopes[-1] is not writer or (writer.parent and writer.parent not in scopes):
            raise InputError(
                "two transactions of one thread overlapped, as they do when a generator or a task "
                "pauses inside one; nothing was written"
            )
        writer.commit()
        if self._sync and writer.parent is None:
            writer.lease.environment.connect().sync(True)

    def copy_to(self, directory: str) -> None:
        """Writes the latest state, without its free pages, to an empty directory."""
        lease = self._open_lease()
        try:
            lease.environment.connect().copy(directory, compact=True)
        except lmdb.Error as error:
            raise environment.translate(error, os.path.dirname(directory)) from None

    def check_writable(self) -> None:
        self._open_lease()
        if self.readonly:
            raise ReadOnlyError(f"{self.path} was opened with readonly=True")

    def acquire(self, lock: FileLock, keep_waiting: Callable[[], bool]) -> bool:
        try:
            return lock.acquire(keep_waiting)
        except OSError as error:
            raise environment.translate(error, self.path) from None

    def _open_lease(self) -> Lease:
        if (lease := self._lease) is None:
            raise ClosedError(f"{self.path} has been closed")
        return lease

    def close(self) -> None:
        self._lease = None


def _leave(scopes: list[Reader], scope: Reader) -> None:
    if scope in scopes:
        scopes.remove(scope)


def _end(scopes: list[Reader], writer: Writer) -> None:
    _leave(scopes, writer)
    writer.end()


def _announce(writer: Writer) -> None:
    if writer.parent is None:
        for action in writer.after_commit:
            action()


def _after_fork() -> None:
    for store in _stores:
        store._local = _Local()


os.register_at_fork(after_in_child=_after_fork)
