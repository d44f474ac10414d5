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

from swdb.errors import BusyError, ClosedError, InputError, ReadOnlyError, StorageError
from swdb.storage import environment
from swdb.storage.environment import Lease
from swdb.storage.failures import MapFullError, TransactionFullError, translate
from swdb.storage.locks import FileLock
from swdb.storage.maps import is_stronger
from swdb.storage.transactions import LockingReader, Reader, Writer

_Result = TypeVar("_Result")

# Others may grow the file again while this process maps it anew.
_MAP_ATTEMPTS: Final = 8

_stores: Final[weakref.WeakSet[Store]] = weakref.WeakSet()


class _Life:
    """Goes when its thread ends, and on that thread."""


class _Local(threading.local):
    def __init__(self) -> None:
        # The snapshots and writes that this thread has open. Its reads see the last. Generators
        # and asyncio tasks can end them in any order.
        self.scopes: list[Reader] = []
        self.life = _Life()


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
        self._durability = durability
        _stores.add(self)

    @property
    def closed(self) -> bool:
        return self._lease is None

    @property
    def writer(self) -> Writer | None:
        """The write that this thread is in."""
        scopes = self._scopes()
        return scopes[-1] if scopes and isinstance(scopes[-1], Writer) else None

    @property
    def is_in_scope(self) -> bool:
        """Whether this thread is in a write or a snapshot."""
        return bool(self._scopes())

    def _scopes(self) -> list[Reader]:
        scopes = self._local.scopes
        for scope in scopes[::-1]:
            if isinstance(scope, Writer) and scope.is_abandoned:
                _end(scopes, scope)
        return scopes

    def read(self, latest: bool = False) -> Reader:
        """What this thread sees, to be used in a `with`. `latest` looks past its snapshot."""
        scopes = self._local.scopes
        if not scopes or not self._scopes():
            return self.read_committed()
        lease = self._open_lease()
        if scopes[-1].state < 0:
            return scopes[-1]
        if latest:
            return self.read_committed()
        reader = Reader()
        reader.lease, reader.map = lease, scopes[-1].map
        reader.raw, reader.state = scopes[-1].raw, scopes[-1].state
        return reader

    def read_committed(self) -> Reader:
        """The last commit, whatever this thread is in."""
        reader = Reader()
        reader.lease = self._lease or self._open_lease()
        try:
            if not reader.lease.mapper.can_register and not self._local.scopes:
                reader = self._read_under_lock(reader.lease)
            self._begin_raw(reader, None, False)
        except (lmdb.Error, OSError) as error:
            del reader.lease
            raise translate(error, self.path) from None
        reader.state = reader.map.epoch + reader.raw.id()
        return reader

    def _read_under_lock(self, lease: Lease) -> Reader:
        """Writers cannot see a read that may not write `lock.mdb`, so it must keep them out."""
        reader, lock = LockingReader(), FileLock(self.path, "write")
        reader.lease, reader.unlock = lease, weakref.finalize(reader, lock.release)
        if lock.exists() and not lock.acquire(self._in_time(), shared=True):
            reader.unlock()
            raise BusyError(
                f"a writer has held {self.path} for {self.timeout:g} s, and a user who may not "
                "write its lock.mdb must wait for writers"
            )
        return reader

    def _begin_raw(self, scope: Reader, parent: Writer | None, write: bool) -> None:
        mapper, scopes, attempts = scope.lease.mapper, self._local.scopes, _MAP_ATTEMPTS
        while True:
            # A thread that holds a map must not wait for the next one.
            scope.map = scopes[-1].map if scopes else mapper.map or mapper.connect()
            try:
                scope.raw = scope.map.files.begin(None, parent.raw if parent else None, write, True)
                return
            except lmdb.Error as error:
                epoch, attempts = scope.map.epoch, attempts - 1
                del scope.map
                # Another process has grown the file, or the disk failed in the midst of a commit.
                is_outdated = isinstance(error, lmdb.MapResizedError | lmdb.PanicError)
                if scopes or not (
                    is_outdated and attempts and mapper.renew(epoch, self._in_time())
                ):
                    raise

    def _in_time(self) -> Callable[[], bool]:
        deadline = time.monotonic() + self.timeout
        return lambda: not self.closed and time.monotonic() < deadline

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

        It takes a function because Ctrl-C can skip the exit of a `with`, but not a `finally`. If
        the map must grow, or the outer write has no room left, the function runs again.
        """
        self._make_room()
        while True:
            try:
                return self._write_once(Writer(self.path, self.writer), action, keep_waiting)
            except TransactionFullError:
                if self.writer is None:
                    raise
                direct = Writer(self.path, self.writer, is_direct=True)
                return self._write_once(direct, action, keep_waiting)
            except MapFullError:
                self._open_lease().mapper.is_full = True
                if not self._make_room():
                    raise

    def _write_once(
        self,
        writer: Writer,
        action: Callable[[Writer], _Result],
        keep_waiting: Callable[[], bool] | None,
    ) -> _Result:
        scopes = self._local.scopes
        try:
            self._begin(writer, keep_waiting)
            result = action(writer)
            self._commit(writer, scopes)
        except lmdb.Error as error:
            raise translate(error, self.path) from None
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
        """A write that lasts for a block. Only the thread that took LMDB's lock can free it."""
        self._make_room()
        writer, scopes = Writer(self.path, self.writer), self._local.scopes
        life = weakref.ref(self._local.life)
        try:
            self._begin(writer, None)
            yield
            self._commit(writer, scopes)
        except lmdb.Error as error:
            writer.lease.mapper.is_full |= isinstance(error, lmdb.MapFullError)
            raise translate(error, self.path) from None
        finally:
            if scopes is not self._local.scopes and (owner := life()) and not writer.is_inherited:
                writer.is_abandoned = True
                weakref.finalize(owner, writer.end).atexit = False
                del owner
            else:
                _end(scopes, writer)
        _announce(writer)

    def _make_room(self) -> bool:
        self.check_writable()
        if self._scopes():
            return False
        try:
            mapper = self._open_lease().mapper
            mapper.strengthen(self._durability)
            return mapper.make_room(self._in_time())
        except (lmdb.Error, OSError) as error:
            raise translate(error, self.path) from None

    def _begin(self, writer: Writer, keep_waiting: Callable[[], bool] | None) -> None:
        writer.lease, parent = self._open_lease(), writer.parent
        if parent is None and not self.acquire(writer.lock, keep_waiting or self._in_time()):
            self.check_writable()
            raise BusyError(
                f"another writer has held {self.path} for {self.timeout:g} s; nothing was written"
            )
        _check_not_undone(parent)
        try:
            if parent and writer.is_direct:
                writer.map, writer.raw = parent.map, parent.raw
            else:
                self._begin_raw(writer, parent, True)
        except OSError as error:
            raise translate(error, self.path) from None
        self._local.scopes.append(writer)
        writer.lease.mapper.clear_dead_readers(writer.map)

    def _commit(self, writer: Writer, scopes: list[Reader]) -> None:
        if writer.is_inherited:
            return
        self.check_writable()
        _check_not_undone(writer)
        if scopes is not self._local.scopes:
            raise InputError(
                "a transaction must end on the thread that began it; nothing was written, and "
                "writers wait until that thread ends or uses this handle again"
            )
        if scopes[-1] is not writer or (writer.parent and writer.parent not in scopes):
            raise InputError(
                "two transactions of one thread overlapped, as they do when a generator or a task "
                "pauses inside one; nothing was written"
            )
        writer.commit()
        # The files are as durable as the process's handles have asked, unless reads held that up.
        if writer.parent is None and is_stronger(self._durability, writer.map.durability):
            try:
                writer.map.files.sync(True)
            except lmdb.Error as error:
                raise StorageError(
                    f"a write to {self.path} was made, but may not survive a power cut: {error}"
                ) from None

    def copy_to(self, directory: str) -> None:
        """Writes the latest state, without its free pages, to an empty directory."""
        with self.read_committed() as reader:
            try:
                reader.map.files.copy(os.fsencode(directory), compact=True)  # type: ignore[arg-type]
            except lmdb.Error as error:
                raise translate(error, os.path.dirname(directory)) from None

    def check_writable(self) -> None:
        self._open_lease()
        if self.readonly:
            raise ReadOnlyError(f"{self.path} was opened with readonly=True")

    def acquire(self, lock: FileLock, keep_waiting: Callable[[], bool]) -> bool:
        try:
            return lock.acquire(keep_waiting)
        except OSError as error:
            raise translate(error, self.path) from None

    def _open_lease(self) -> Lease:
        if (lease := self._lease) is None:
            raise ClosedError(f"{self.path} has been closed")
        return lease

    def close(self) -> None:
        self._lease = None


def _check_not_undone(writer: Writer | None) -> None:
    if writer and writer.is_undone:
        raise StorageError(
            f"a write failed inside a large transaction on {writer.path}, which undid all of it"
        )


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
