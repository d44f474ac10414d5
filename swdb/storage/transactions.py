"""Read and write transactions, which verify and add the checksums of values."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import lmdb

from swdb.errors import CorruptionError
from swdb.storage import damage
from swdb.storage.environment import Lease
from swdb.storage.failures import translate
from swdb.storage.held import HeldValues
from swdb.storage.locating import gaps_of
from swdb.storage.locks import FileLock
from swdb.storage.maps import Map
from swdb_native.base import memory, values
from swdb_native.base.tree import Lookups


class Reader:
    """Reads one state of the database. Its results and addresses are valid until it is exited.

    LMDB's transaction ends, and the map may close, only when the last reference to the transaction
    is dropped. A read that Ctrl-C leaves open therefore ends when its traceback is freed, and a
    transaction that several reads share cannot end while one of them still uses it.
    """

    __slots__ = ("lease", "map", "notes", "raw", "state")

    lease: Lease
    map: Map
    raw: lmdb.Transaction[memoryview]
    # Other modules cache things here for as long as a transaction or a snapshot lasts.
    notes: dict[object, Any] | None
    state: int  # Identifies the commit and the map. It is -1 in a write, whose state changes.

    def __enter__(self) -> Reader:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        path = self.lease.path
        del self.raw, self.map, self.lease, self.notes
        if isinstance(error, lmdb.Error):
            raise translate(error, path) from None

    def get(self, key: bytes) -> bytes | None:
        value = self.raw.get(key)
        if value is None and not gaps_of(self).may_hide(key):
            return None
        if (body := values.body_of(key, value)) is None:
            raise self.damage(key)
        return body

    def need(self, key: bytes) -> bytes:
        """Returns a value that must exist, and reports damage if it does not."""
        if (body := self.get(key)) is None:
            raise self.damage(key)
        return body

    def numbers(self, keys: list[bytes], size: int) -> list[int]:
        """Returns the number in the first `size` bytes of each key's body, or -1 if it has none."""
        found = values.numbers(self.raw.get, keys, size)
        if values.DAMAGED in found:
            raise self.damage(keys[found.index(values.DAMAGED)])
        if values.MISSING in found and (hidden := gaps_of(self).first_hidden(keys, found)):
            raise self.damage(hidden)
        return found

    def look_up(self, prefix: bytes, numbers: list[int]) -> Lookups:
        """Begins many look-ups at once. They find nothing in a write, or in an outdated read."""
        return Lookups(self.map.start, self.state - self.map.epoch, prefix, numbers)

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
        """Yields the keys with this prefix and their raw values. Do not write meanwhile."""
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

    def confirm_complete(self, prefix: bytes, listed: list[bytes]) -> None:
        """Raises if damage may be hiding a key that has this prefix and is not listed."""
        end, cursor = prefix + b"\xff", self.raw.cursor()
        probes = [prefix + b"\0", *(key + b"\0" for key in listed), end]
        # Damage to a key's prefix can leave it just outside the others.
        if cursor.set_range(end):
            probes.append(prefix + cursor.key()[len(prefix) :])
        if cursor.prev() if cursor.set_range(prefix) else cursor.last():
            probes.append(prefix + cursor.key()[len(prefix) :])
        if gaps_of(self).first_hidden(probes, [values.MISSING] * len(probes)):
            raise self.damage(prefix)


class LockingReader(Reader):
    __slots__ = ("__weakref__", "unlock")

    unlock: Callable[[], object]

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        self.unlock()
        super().__exit__(kind, error, trace)


class Writer(Reader):
    """A write transaction, or a part of one that can be undone by itself."""

    def __init__(self, path: str, parent: Writer | None, *, is_direct: bool = False) -> None:
        """A direct writer uses its parent's LMDB transaction, so its failure undoes the parent."""
        self.is_direct = is_direct
        self.is_undone = False  # True once a direct write inside this one has failed.
        # True if the block ended on another thread. Only the thread that began it can undo it.
        self.is_abandoned = False
        self.has_ended = False
        self.is_upgrade = False  # True if this write changes the database's format.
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
        """Ends a read inside the write. The write itself continues."""
        if isinstance(error, lmdb.Error):
            raise translate(error, self.path) from None

    @property
    def is_inherited(self) -> bool:
        """True in a forked child, which must leave the transaction for its parent to end."""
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
        """Undoes whatever was not committed. It is safe to repeat after a Ctrl-C."""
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
        """Tells whether the key has a value that is held in memory until the commit."""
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
        """Holds a value in memory until the commit.

        Use this for a value that may be replaced often, since LMDB frees no page before the commit.
        """
        self._held.set(key, value)

    def delete(self, key: bytes) -> int:
        """Deletes a value, and returns the size that its body had."""
        self._held.set(key, None)
        size = max(0, len(self.raw.get(key) or b"") - values.CHECKSUM_BYTES)
        self.raw.delete(key)
        return size

    def delete_all(self, prefix: bytes, most: int = sys.maxsize) -> bool:
        """Deletes the values with this prefix in order. Returns True if it stopped at `most`."""
        for key in self._held.keys(prefix):
            self._held.set(key, None)
        cursor = self.raw.cursor()
        for _ in range(most):
            if not (cursor.set_range(prefix) and cursor.key()[: len(prefix)] == prefix):
                return False
            cursor.delete()
        return True
