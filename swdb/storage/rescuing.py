"""Replaces a data file whose tree is damaged with a new one that has what could be found in it."""

from __future__ import annotations

import os
import time
from typing import Final

import lmdb

from swdb.errors import BusyError, CorruptionError
from swdb.folders import DATA_FILE, NEW_FILE
from swdb.storage import compacting, keys, pages, versions
from swdb.storage.connection import Connection
from swdb.storage.failures import translate
from swdb.storage.locks import FileLock
from swdb.storage.scavenging import Scavenger
from swdb.storage.store import Store
from swdb_native.base import values

_LOCK_SECONDS: Final = 30.0


def rescue(store: Store) -> None:
    """Leaves a sound tree. Values may be missing from it, which a repair must then see to."""
    deadline = time.monotonic() + store.timeout

    def wait_for_merge() -> bool:
        if time.monotonic() > deadline:
            raise BusyError(f"cannot repair {store.path} now, because a merge is running")
        return True

    compacting.check_replaceable(store, "repair")
    compacting.replace_now(
        store, "repair", wait_for_merge, lambda reader, copy: _fill(store.path, copy)
    )


def rescue_unopened(path: str) -> bool:
    """Does the same for a database that is too damaged to be opened.

    It returns False if the last commit may have been lost.
    """
    path, deadline = os.path.realpath(path), time.monotonic() + _LOCK_SECONDS
    new, lock = os.path.join(path, NEW_FILE), FileLock(path, "write")
    try:
        connection = Connection(path, lambda: None, writable=True)
        compacting.check_unlinked(connection, "repair")
        is_locked = lock.acquire(lambda: time.monotonic() < deadline)
        if is_locked and not connection.has_other_handles():
            try:
                with compacting.new_copy(connection, new) as copy:
                    has_last_commit = _fill(path, copy)
                if connection.replace_data(new):
                    return has_last_commit
            finally:
                compacting.remove(new)
        raise BusyError(f"cannot repair {path} now, because another process has it open")
    except (lmdb.Error, OSError) as error:
        raise translate(error, path) from None
    finally:
        lock.release()


def _fill(path: str, copy: lmdb.Environment) -> bool:
    data = os.path.join(path, DATA_FILE)
    with open(data, "rb", buffering=0) as file:
        # Nothing would tell which records and collections have gone with the end of a file.
        both = pages.metas(file.fileno())
        if not both or (scavenger := Scavenger(file.fileno(), both)).is_cut_off:
            raise CorruptionError(f"{data} is cut off, or is not swdb's; restore a backup")
        compacting.put_all(copy, scavenger.items(), append=False)
    with copy.begin(write=True, buffers=True) as txn:
        if not any(values.is_sound(bytes(key), value) for key, value in txn.cursor()):
            raise CorruptionError(f"{data} has nothing of swdb's in it; restore a backup")
        if all(txn.get(key) is None for key in keys.FORMATS):
            txn.put(keys.FORMATS[0], values.seal(keys.FORMATS[0], versions.CURRENT))
        versions.read(txn, path)
    return scavenger.has_last_commit
