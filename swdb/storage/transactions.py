"""Read and write transactions, which verify and add the checksums of values."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import lmdb

from swdb.errors import CorruptionError
from swdb.storage import damage
from swdb.storage.environment import Lease
from swdb.storage.failures import translate
from swdb.storage.held import HeldValues
from swdb.storage.locks import FileLock
from swdb.storage.maps import Map
from swdb_native.base import memory, values


class Reader:
    """A state of the database. What it returns, addresses too, is valid until it is exited.

    LMDB's transaction ends, and the map may close, when the last reference to it goes. So a read
    that Ctrl-C leaves open ends with its traceback, and none can end under another that shares it.
    """

    __slots__ = ("lease", "map", "notes", "raw", "state")

    lease: Lease
    map: Map
    raw: lmdb.Transaction[memoryview]
    # What others wish to remember for as long as a transaction or a snapshot lasts.
    notes: dict[object, Any] | None
    state: int  # Equal for equal states in one map. In a write, whose state moves, -1.

    def __enter__(self) -> Reader:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        path = self.lease.path
        del self.raw, self.map, self.lease, self.notes
        if isinstance(error, lmdb.Error):
            raise translate(error, path) from None

    def get(self, key: bytes) -> bytes | None:
        value = self.raw.get(key)
        if value is None:
            return None
        if (body := values.body_of(key, value)) is None:
            raise self.damage(key)
        return body

    def need(self, key: bytes) -> bytes:
        """A value that others say is there."""
        if (body := self.get(key)) is None:
            raise self.damage(key)
        return body

    def numbers(self, keys: list[bytes], size: int) -> list[int]:
        """The number of so many bytes that each key's body starts with, or -1 if it has none."""
        found = values.numbers(self.raw.get, keys, size)
        if values.DAMAGED in found:
            raise self.damage(keys[found.index(values.DAMAGED)])
        return found

    def address(self, key: bytes) -> int:
        """Returns where the body of a committed value lies in the map."""
        return memory.address_of(self.raw.get(key)) + values.CHECKSUM_BYTES

    def holds(self, key: bytes) -> bool:
        return False

    def get_if_sound(self, key: bytes) -> bytes | None:
        return values.body_of(key, self.raw.get(key))

    def damage(self, key: bytes) -> CorruptionError:
        return damage.error(damage.describe(self.raw, key))

    def unverified(self, prefix: bytes) -> Iterator[tuple[bytes, memoryview]]:
        """The keys that start so, and their whole values. Nothing may be written meanwhile."""
        cursor = self.raw.cursor()
        if cursor.set_range(prefix):
            for key, value in cursor:
                if key[: len(prefix)] != prefix:
                    break
                yield bytes(key), value

    def keys(self, prefix: bytes) -> list[bytes]:
        found = []
        cursor = self.raw.cursor()
        if cursor.set_range(prefix):
            for key in cursor.iternext(values=False):
                if key[: len(prefix)] != prefix:
                    break
                found.append(bytes(key))
        return found


class LockingReader(Reader):
    __slots__ = ("__weakref__", "unlock")

    unlock: Callable[[], object]

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        self.unlock()
        super().__exit__(kind, error, trace)


class Writer(Reader):
    """A write transaction, or a part of one that can be undone by itself."""

    def __init__(self, path: str, parent: Writer | None, *, is_direct: bool = False) -> None:
        """A direct one writes in its parent's transaction, and if it fails, undoes all of that."""
        self.is_direct = is_direct
        self.is_undone = False  # By a direct write that failed.
        self.is_abandoned = False  # Its block ended on another thread, so its own must undo it.
        self.has_ended = False
        self.state = -1
        self.path = path
        self.parent = parent
        self.lock = FileLock(path, "write")
        self._process = os.getpid()
        self._held: HeldValues = HeldValues(parent._held if parent else None)
        # The segments made by the whole transaction, which have no address in the map yet.
        self.fresh: set[int] = parent.fresh if parent else set()
        self.notes: dict[object, Any] = parent.notes if parent else {}
        self.after_commit: set[Callable[[], None]] = parent.after_commit if parent else set()

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        """Ends a read inside the write, which goes on."""
        if isinstance(error, lmdb.Error):
            raise translate(error, self.path) from None

    @property
    def is_inherited(self) -> bool:
        """In a forked child, it must be left alone: the parent will end it."""
        return self._process != os.getpid()

    def commit(self) -> None:
        if self.parent is None:
            self.put_many(self._held.take_all())
            self.raw.commit()
            return
        # After a Ctrl-C between these steps, the parent has half a write and must not commit.
        self.parent.is_undone = True
        if self.is_direct:
            del self.raw
        else:
            self.raw.commit()
        self._held.pass_to_parent()
        self.parent.is_undone = False

    def end(self) -> None:
        """Undoes what was not committed. Safe to call again, should Ctrl-C cut it short."""
        self.has_ended = True
        if hasattr(self, "raw") and not self.is_inherited:
            if self.is_direct and self.parent is not None:
                self.parent.is_undone = True
            self.raw.abort()
        self.lock.release()
        if hasattr(self, "map"):
            del self.map
        if hasattr(self, "lease"):
            del self.lease
        self.notes, self._held = {}, HeldValues(None)

    def holds(self, key: bytes) -> bool:
        """Whether the key has a value that waits for the commit."""
        return self._held.get(key) is not None

    def get(self, key: bytes) -> bytes | None:
        return self._held.get(key) or super().get(key)

    def keys(self, prefix: bytes) -> list[bytes]:
        return sorted({*super().keys(prefix), *self._held.keys(prefix)})

    def put(self, key: bytes, body: bytes) -> None:
        self.raw.put(key, values.seal(key, body))

    def put_many(self, items: Iterable[tuple[bytes, bytes]]) -> None:
        self.raw.cursor().putmulti(values.seal_all(items))

    def put_at_commit(self, key: bytes, value: bytes) -> None:
        """For a value that may be replaced often: LMDB frees no page before the commit."""
        self._held.set(key, value)

    def delete(self, key: bytes) -> int:
        """Returns the size of the body."""
        self._held.set(key, None)
        size = max(0, len(self.raw.get(key) or b"") - values.CHECKSUM_BYTES)
        self.raw.delete(key)
        return size

    def delete_all(self, prefix: bytes) -> None:
        for key in self.keys(prefix):
            self._held.set(key, None)
            self.raw.delete(key)
