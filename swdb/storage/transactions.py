"""One handle's transactions: which is open on each thread, and who still uses the map."""

from __future__ import annotations

import os
import threading
import time
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from types import TracebackType
from typing import Any, Final

import lmdb

from swdb.errors import BusyError, ClosedError, ReadOnlyError
from swdb.storage import environment, locks

_stores: Final[weakref.WeakSet[Store]] = weakref.WeakSet()


class Reader:
    """A state of the database. What it returns, addresses too, is valid until it is exited."""

    __slots__ = ("_owned", "_store", "raw", "state")

    raw: lmdb.Transaction[memoryview]
    state: int  # Equal for equal states. In a write, whose state moves, -1.

    def __init__(self, store: Store) -> None:
        self._store = store
        self._owned = False

    def __enter__(self) -> Reader:
        return self

    def __exit__(
        self, kind: object, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        store = self._store
        if self in store.active:  # In a forked child it is not, and must be left alone.
            if self._owned:
                self.raw.abort()
            store.leave(self)
        if isinstance(error, lmdb.Error):
            raise environment.translate(error, store.path) from None

    def get(self, key: bytes) -> bytes | None:
        value = self.raw.get(key)
        return None if value is None else bytes(value)

    def keys(self, prefix: bytes) -> list[bytes]:
        found = []
        cursor = self.raw.cursor()
        if cursor.set_range(prefix):
            for key in cursor.iternext(values=False):
                if key[: len(prefix)] != prefix:
                    break
                found.append(bytes(key))
        return found


class Writer(Reader):
    """A write transaction, or a part of one that can be undone by itself."""

    __slots__ = ("_held", "after_commit", "fresh", "notes")

    def __init__(self, store: Store, parent: Writer | None) -> None:
        super().__init__(store)
        self.state = -1
        self._held: dict[bytes, bytes] = dict(parent._held) if parent else {}
        # The segments made by the whole transaction, which have no address in the map yet.
        self.fresh: set[int] = parent.fresh if parent else set()
        # What others wish to remember for as long as the whole transaction lasts.
        self.notes: dict[object, Any] = parent.notes if parent else {}
        self.after_commit: set[Callable[[], None]] = parent.after_commit if parent else set()

    def __exit__(
        self, kind: object, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        """Ends a read inside the write, which goes on."""
        if isinstance(error, lmdb.Error):
            raise environment.translate(error, self._store.path) from None

    def get(self, key: bytes) -> bytes | None:
        return self._held.get(key) or super().get(key)

    def keys(self, prefix: bytes) -> list[bytes]:
        return sorted({*super().keys(prefix), *(k for k in self._held if k.startswith(prefix))})

    def put(self, key: bytes, value: bytes | bytearray | memoryview) -> None:
        self.raw.put(key, value)

    def put_many(self, items: Iterable[tuple[bytes, bytes]]) -> None:
        self.raw.cursor().putmulti(items)

    def put_at_commit(self, key: bytes, value: bytes) -> None:
        """For a value that may be replaced often: LMDB frees no page before the commit."""
        self._held[key] = value

    def delete(self, key: bytes) -> int:
        """Returns the size of the value."""
        self._held.pop(key, None)
        size = len(self.raw.get(key) or b"")
        self.raw.delete(key)
        return size

    def delete_all(self, prefix: bytes) -> None:
        for key in self.keys(prefix):
            self._held.pop(key, None)
            self.raw.delete(key)


class _Local(threading.local):
    pinned: Reader | None = None  # What this thread's reads see.
    writer: Writer | None = None


class Store:
    """Closing never waits: whichever call ends last lets go of the map."""

    def __init__(self, path: str, *, readonly: bool, durability: str, timeout: float) -> None:
        self.path = path
        self.readonly = readonly
        self.timeout = timeout
        self.closed = False
        self.active: set[Reader] = set()
        self._local = _Local()
        self._environment = environment.acquire(path, readonly=readonly, durability=durability)
        self._release = weakref.finalize(self, self._environment.release)
        self._release.atexit = False  # A daemon thread may still be searching the map.
        # LMDB's settings are those of the process's first handle, which may be weaker.
        order = environment.DURABILITIES
        self._sync = order.index(durability) < order.index(self._environment.durability)
        _stores.add(self)

    @property
    def in_transaction(self) -> bool:
        return self._local.writer is not None

    def read(self, latest: bool = False) -> Reader:
        """What this thread sees, to be used in a `with`. `latest` looks past its snapshot."""
        pinned = self._local.writer if latest else self._local.pinned
        if pinned is not None and pinned.state < 0 and not self.closed:
            return pinned
        reader = Reader(self)
        self.active.add(reader)
        try:
            if self.closed:
                raise ClosedError(f"{self.path} has been closed")
            if pinned is None:
                files = self._environment.lmdb or self._environment.connect()
                reader.raw = raw = files.begin(None, None, False, True)
                reader._owned = True
                reader.state = raw.id()
            else:
                reader.raw, reader.state = pinned.raw, pinned.state
        except BaseException as error:
            reader.__exit__(None, error, None)
            raise
        return reader

    @contextmanager
    def snapshot(self) -> Iterator[None]:
        local = self._local
        outer = local.pinned
        with self.read() as reader:
            local.pinned = reader
            try:
                yield
            finally:
                local.pinned = outer

    @contextmanager
    def write(self, keep_waiting: Callable[[], bool] | None = None) -> Iterator[Writer]:
        """Commits if the block ends well. Inside another write, it is a part of that one."""
        local = self._local
        outer, parent = local.pinned, local.writer
        writer, lock = Writer(self, parent), None
        self.active.add(writer)
        try:
            self.check_writable()
            lock = None if parent else self._write_lock(keep_waiting)
            files = self._environment.connect()
            writer.raw = files.begin(None, parent.raw if parent else None, True, True)
            writer._owned = True
            local.pinned = local.writer = writer
            yield writer
            if writer in self.active:  # In a forked child it is not: the parent will commit it.
                self._commit(writer, parent, files)
        except lmdb.Error as error:
            raise environment.translate(error, self.path) from None
        finally:
            local.pinned, local.writer = outer, parent
            if writer._owned and writer in self.active:
                writer.raw.abort()
            if lock is not None:
                lock.release()
            self.leave(writer)
        if parent is None:
            for action in writer.after_commit:
                action()

    def _commit(self, writer: Writer, parent: Writer | None, files: lmdb.Environment) -> None:
        self.check_writable()
        if parent is None:
            writer.put_many(sorted(writer._held.items()))
        writer.raw.commit()
        if parent is not None:
            parent._held = writer._held
        elif self._sync:
            files.sync(True)

    def copy_to(self, directory: str) -> None:
        """Writes the latest state, without its free pages, to an empty directory."""
        with self.read(latest=True):
            self._environment.connect().copy(directory, compact=True)

    def check_writable(self) -> None:
        if self.closed:
            raise ClosedError(f"{self.path} has been closed")
        if self.readonly:
            raise ReadOnlyError(f"{self.path} was opened with readonly=True")

    def lock(self, name: str, keep_waiting: Callable[[], bool]) -> locks.HeldLock | None:
        try:
            return locks.acquire(self.path, name, keep_waiting)
        except OSError as error:
            raise environment.translate(error, self.path) from None

    def _write_lock(self, keep_waiting: Callable[[], bool] | None) -> locks.HeldLock:
        deadline = time.monotonic() + self.timeout

        def in_time() -> bool:
            return not self.closed and time.monotonic() < deadline

        lock = self.lock("write", keep_waiting or in_time)
        if lock is None:
            self.check_writable()
            raise BusyError(
                f"another writer has held {self.path} for {self.timeout:g} s; nothing was written"
            )
        return lock

    def leave(self, reader: Reader) -> None:
        self.active.discard(reader)
        if self.closed and not self.active:
            self._release()

    def close(self) -> None:
        self.closed = True
        if not self.active:
            self._release()


def _after_fork() -> None:
    for store in _stores:
        store.active = set()
        store._local = _Local()


os.register_at_fork(after_in_child=_after_fork)
