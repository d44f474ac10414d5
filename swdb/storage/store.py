"""Begins and ends the reads, writes and snapshots of one handle."""

from __future__ import annotations

import os
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Final, TypeVar

import lmdb

from swdb.errors import BusyError, ClosedError, InputError, ReadOnlyError, StorageError
from swdb.storage import environment, upgrading
from swdb.storage import scopes as thread_scopes
from swdb.storage.advice import reading_ahead
from swdb.storage.environment import Lease
from swdb.storage.failures import MapFullError, TransactionFullError, translate
from swdb.storage.locating import extent_of
from swdb.storage.locks import FileLock
from swdb.storage.maps import is_stronger
from swdb.storage.ownership import Owner
from swdb.storage.scopes import Scope, Scopes
from swdb.storage.transactions import LockingReader, Reader, Writer

_Result = TypeVar("_Result")

# Others may grow the file again while this process maps it anew.
_MAP_ATTEMPTS: Final = 8


class Store:
    """Closing a store never waits. The call that ends last lets go of the map."""

    def __init__(self, path: str, *, readonly: bool, durability: str, timeout: float) -> None:
        self.path = path
        self.readonly = readonly
        self.timeout = timeout
        self.after_upgrade: Callable[[], None] | None = None
        self._lease: Lease | None = environment.acquire(
            path, readonly=readonly, durability=durability, timeout=timeout
        )
        self._durability = durability
        self._local = thread_scopes.of(self._lease.environment)

    @property
    def closed(self) -> bool:
        return self._lease is None

    @property
    def is_in_transaction(self) -> bool:
        """Tells whether the calling code's reads and writes are part of a transaction."""
        return isinstance(self._scopes().seen_by_caller(self), Writer)

    @property
    def is_in_scope(self) -> bool:
        """Tells whether the calling code is in a transaction or a snapshot."""
        return self._scopes().seen_by_caller(self) is not None

    def run_when_unlocked(self, action: Callable[[], None]) -> None:
        """Runs the action now or, if this thread holds the write lock, once that write commits."""
        scope = self._scopes().last_write()
        if scope is not None and isinstance(scope.reader, Writer):
            scope.reader.after_commit.add(action)
        else:
            action()

    def _scopes(self) -> Scopes:
        scopes = self._local.scopes
        scopes.end_abandoned()
        return scopes

    def read(self, latest: bool = False) -> Reader:
        """Begins a read of what the calling code sees, for a `with`. `latest` skips snapshots."""
        if not self._local.scopes or (seen := self._scopes().seen_by_caller(self)) is None:
            return self.read_committed()
        lease = self._open_lease()
        if isinstance(seen, Writer):
            return seen
        if latest:
            return self.read_committed()
        reader = Reader()
        reader.lease, reader.map, reader.notes = lease, seen.map, seen.notes
        reader.raw, reader.state = seen.raw, seen.state
        return reader

    def read_committed(self) -> Reader:
        """Begins a read of the last commit, even inside a transaction or a snapshot."""
        reader = Reader()
        reader.lease = self._lease or self._open_lease()
        try:
            if not reader.lease.mapper.can_register and not self._local.scopes:
                reader = self._read_under_lock(reader.lease)
            self._begin_raw(reader, None, False)
        except (lmdb.Error, OSError) as error:
            del reader.lease
            raise translate(error, self.path) from None
        reader.state, reader.notes = reader.map.epoch + reader.raw.id(), None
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
        # Nor can a compaction see that this process has the files open.
        mapper = lease.mapper
        if mapper.connection.has_successor():
            mapper.renew(mapper.connect().epoch, self._in_time())
        return reader

    def _begin_raw(self, scope: Reader, parent: Writer | None, write: bool) -> None:
        mapper, scopes, attempts = scope.lease.mapper, self._local.scopes, _MAP_ATTEMPTS
        while True:
            # A thread that holds a map must not wait for the next one.
            held = scopes.held_map() if scopes else None
            scope.map = held or mapper.map or mapper.connect()
            try:
                if write and parent is None:
                    mapper.connection.free_dead_writer(scope.map.files)
                scope.raw = scope.map.files.begin(None, parent.raw if parent else None, write, True)
                return
            except lmdb.Error as error:
                epoch, attempts = scope.map.epoch, attempts - 1
                del scope.map
                # Another process has grown the file, or the disk failed in the midst of a commit.
                is_outdated = isinstance(error, lmdb.MapResizedError | lmdb.PanicError)
                if held or not (is_outdated and attempts and mapper.renew(epoch, self._in_time())):
                    raise

    def _in_time(self) -> Callable[[], bool]:
        deadline = time.monotonic() + self.timeout
        return lambda: not self.closed and time.monotonic() < deadline

    @contextmanager
    def snapshot(self) -> Iterator[None]:
        scopes, reader = self._local.scopes, self.read()
        if isinstance(reader, Writer):
            yield
            return
        if reader.notes is None:
            reader.notes = {}
        scope = Scope(reader, self, Owner())
        try:
            scopes.append(scope)
            yield
        finally:
            scopes.end(scope)
            reader.__exit__(None, None, None)

    def write(
        self, action: Callable[[Writer], _Result], keep_waiting: Callable[[], bool] | None = None
    ) -> _Result:
        """Commits if the action ends well. Inside a transaction, it is a part of that.

        It takes a function because Ctrl-C can skip the exit of a `with`, but not a `finally`. If
        the map must grow, or the transaction has no room left, the function runs again. The
        function must read and write through the `Writer` that it is given.
        """
        parent = self._callers_transaction()
        self._make_room()
        while True:
            try:
                return self._write_once(Writer(self.path, parent), action, keep_waiting)
            except TransactionFullError:
                if parent is None:
                    raise
                direct = Writer(self.path, parent, is_direct=True)
                return self._write_once(direct, action, keep_waiting)
            except MapFullError:
                self._open_lease().mapper.is_full = True
                if not self._make_room():
                    raise

    def _callers_transaction(self) -> Writer | None:
        """Raises if other code on this thread is writing, which cannot go on while this waits."""
        self.check_open_for_writing()
        if not self._local.scopes or (scope := self._scopes().last_write()) is None:
            return None
        if scope.is_callers(self) and isinstance(scope.reader, Writer):
            return scope.reader
        if scope.owner is None:
            cause = "this call has interrupted another write on the same thread"
        elif scope.handle is not self:
            cause = "this thread has a transaction open through another handle"
        else:
            cause = (
                "this thread has a transaction open that belongs to other code, such as another "
                "asyncio task, or the code that a signal handler or a finalizer has interrupted"
            )
        raise BusyError(
            f"cannot write to {self.path} now, because {cause}; nothing was written. "
            "Try again once that has ended"
        )

    def _write_once(
        self,
        writer: Writer,
        action: Callable[[Writer], _Result],
        keep_waiting: Callable[[], bool] | None,
    ) -> _Result:
        scopes, scope = self._local.scopes, Scope(writer, self, None)
        try:
            scopes.append(scope)
            self._begin(writer, keep_waiting)
            result = action(writer)
            self._commit(writer, scopes)
        except lmdb.Error as error:
            raise translate(error, self.path) from None
        finally:
            try:
                scopes.end(scope)
            except BaseException:
                scopes.end(scope)
                raise
        _announce(writer)
        return result

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Keeps a write open for a block. Only the thread that took LMDB's lock can free it."""
        writer = Writer(self.path, self._callers_transaction())
        self._make_room(for_transaction=True)
        scopes, scope = self._local.scopes, Scope(writer, self, None)
        life = weakref.ref(self._local.life)
        try:
            scopes.append(scope)
            with self._translating():
                self._begin(writer, None)
            scope.owner = Owner()
            yield
            with self._translating():
                self._commit(writer, scopes)
        finally:
            if scopes is not self._local.scopes and (thread := life()) and not writer.is_inherited:
                writer.is_abandoned = True
                weakref.finalize(thread, writer.end).atexit = False
                del thread
            else:
                scopes.end(scope)
        _announce(writer)

    @contextmanager
    def _translating(self) -> Iterator[None]:
        """Wraps only swdb's own calls. An LMDB error in the app's block is about other files."""
        try:
            yield
        except lmdb.Error as error:
            if isinstance(error, lmdb.MapFullError):
                self._open_lease().mapper.is_full = True
            raise translate(error, self.path) from None

    def _make_room(self, *, for_transaction: bool = False) -> bool:
        self.check_writable()
        if self._local.scopes:
            return False
        try:
            mapper = self._open_lease().mapper
            mapper.strengthen(self._durability)
            return mapper.make_room(self._in_time(), for_transaction=for_transaction)
        except (lmdb.Error, OSError) as error:
            raise translate(error, self.path) from None

    def _begin(self, writer: Writer, keep_waiting: Callable[[], bool] | None) -> None:
        writer.lease, parent = self._open_lease(), writer.parent
        if parent is None and not self._acquire(writer.lock, keep_waiting or self._in_time()):
            self.check_open_for_writing()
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
        if parent is None:
            writer.lease.mapper.connection.check_contents(writer.map.files, writer.raw.id() - 1)
            writer.is_upgrade = upgrading.bring_up_to_date(writer)
            if writer.is_upgrade and self.after_upgrade:
                writer.after_commit.add(self.after_upgrade)
        writer.lease.mapper.clear_dead_readers(writer.map)

    def _commit(self, writer: Writer, scopes: Scopes) -> None:
        if writer.is_inherited:
            return
        self.check_open_for_writing()
        _check_not_undone(writer)
        if scopes is not self._local.scopes:
            raise InputError(
                "a transaction must end on the thread that began it; nothing was written, and "
                "writers wait until that thread ends or uses this handle again"
            )
        last = scopes.last_write()
        if not last or last.reader is not writer or (writer.parent and writer.parent.has_ended):
            raise InputError(
                "two transactions of one thread overlapped, as they do when a generator or a task "
                "pauses inside one; nothing was written"
            )
        if writer.parent is None:
            self._commit_to_disk(writer)
        else:
            writer.commit()

    def _commit_to_disk(self, writer: Writer) -> None:
        connection, files = writer.lease.mapper.connection, writer.map.files
        self._check_in_place()
        if writer.is_upgrade:
            upgrading.commit(writer)
        else:
            writer.commit()
        connection.note_commit(files)
        # The files are as durable as the process's handles have asked, unless reads held that up.
        if is_stronger(self._durability, writer.map.durability):
            try:
                files.sync(True)
            except lmdb.Error as error:
                raise StorageError(
                    f"a write to {self.path} was made, but may not survive a power cut: {error}"
                ) from None

    def copy_to(self, directory: str) -> None:
        """Writes the latest state, without its free pages, to an empty directory."""
        with self.read_committed() as reader, reading_ahead(extent_of(reader)):
            try:
                reader.map.files.copy(os.fsencode(directory), compact=True)  # type: ignore[arg-type]
            except lmdb.Error as error:
                raise translate(error, os.path.dirname(directory)) from None

    def check_writable(self) -> None:
        """Raises if this handle is closed or read-only, or if its files have been replaced."""
        self.check_open_for_writing()
        self._check_in_place()

    def check_open_for_writing(self) -> None:
        self._open_lease()
        if self.readonly:
            raise ReadOnlyError(f"{self.path} was opened with readonly=True")

    def _check_in_place(self) -> None:
        try:
            self._open_lease().mapper.check_in_place(self.path)
        except (lmdb.Error, OSError) as error:
            raise translate(error, self.path) from None

    def acquire(self, lock: FileLock, keep_waiting: Callable[[], bool]) -> bool:
        """Takes a lock in the database's folder, unless that now belongs to another database."""
        self._check_in_place()
        return self._acquire(lock, keep_waiting)

    def _acquire(self, lock: FileLock, keep_waiting: Callable[[], bool]) -> bool:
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


def _announce(writer: Writer) -> None:
    if writer.parent is None:
        for action in writer.after_commit:
            action()
