"""Creates a database's folder, and checks an existing folder before it is opened."""

from __future__ import annotations

import errno
import fcntl
import os
import time
from contextlib import suppress
from typing import Final

import lmdb

from swdb.errors import BusyError, CorruptionError, InputError, NotFoundError
from swdb.folders import AFTER_DATA, BEFORE_DATA, DATA_FILE, NEW_FILE
from swdb.storage import damage, keys, pages, versions
from swdb.storage.locks import FileLock
from swdb_native.base import values

_CREATION_SECONDS: Final = 30.0


def prepare(path: str, *, create: bool, durable: bool) -> None:
    """Makes sure that the directory has a data file that is safe to map."""
    if not os.path.lexists(path):
        if not create:
            raise NotFoundError(f"there is no database at {path}")
        os.makedirs(path, exist_ok=True)
    if not os.path.isdir(path):
        raise InputError(f"{path} is a file, but a database is a directory")
    names = {name for name in os.listdir(path) if not name.startswith(".")} - {"lost+found"}
    data = os.path.join(path, DATA_FILE)
    if not os.path.lexists(data):
        if names - BEFORE_DATA - AFTER_DATA:
            raise InputError(
                f"{path} holds other files and no database; give a new or empty folder"
            )
        if names & AFTER_DATA:
            raise CorruptionError(
                f"{data} is missing; restore a backup, or delete the folder to start afresh"
            )
        if not create:
            raise NotFoundError(f"there is no database at {path}")
        _create(path, durable, time.monotonic() + _CREATION_SECONDS)
    if flaw := pages.flaw_at_opening(data):
        raise damage.error(f"{data} {flaw}")


def _create(path: str, durable: bool, deadline: float) -> None:
    """Renames the data file into place once it is whole, so an empty one is always damaged."""
    new, data = os.path.join(path, NEW_FILE), os.path.join(path, DATA_FILE)
    lock = FileLock(path, "write")
    try:
        is_locked = lock.acquire(lambda: time.monotonic() < deadline and not os.path.exists(data))
        if os.path.exists(data):
            return
        if not is_locked:
            raise BusyError(f"another process has not finished creating {path}")
        with suppress(FileNotFoundError):
            os.remove(new)
        with open_new(new, durable=durable) as db, db.begin(write=True) as txn:
            for key in keys.FORMATS:
                txn.put(key, values.seal(key, versions.CURRENT))
        os.rename(new, data)
        if durable:
            sync(path)
            with suppress(PermissionError):
                sync(os.path.dirname(path))
    finally:
        lock.release()


def open_new(path: str, most_bytes: int = 1 << 20, *, durable: bool = False) -> lmdb.Environment:
    """Opens LMDB on a new or empty file that no other process or thread uses."""
    return lmdb.open(
        os.fsencode(path),
        most_bytes,
        subdir=False,
        lock=False,
        sync=durable,
        mode=0o666,
        lib_version=0,
    )


def check_unopened(path: str) -> None:
    """Refuses another program's data file before LMDB touches the lock file beside it."""
    lock = os.path.join(path, "write.lock")
    try:
        if not os.path.exists(lock):
            with lmdb.open(os.fsencode(path), readonly=True, lock=False, lib_version=0) as files:
                check_format(files, path)
    except Exception:
        if not os.path.exists(lock):  # Otherwise, a writer may have disturbed this unlocked read.
            raise


def check_format(files: lmdb.Environment, path: str) -> None:
    with files.begin(buffers=True) as txn:
        versions.read(txn, path)


def sync(path: str) -> None:
    """Makes a file's contents, or a directory's names, survive a power cut."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        if not _flush_drive(descriptor):
            os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _flush_drive(descriptor: int) -> bool:
    """On macOS, `fsync` stops at the drive's cache. Tells whether a full flush was possible."""
    if (command := getattr(fcntl, "F_FULLFSYNC", None)) is None:
        return False
    try:
        fcntl.fcntl(descriptor, command)
    except OSError as error:
        if error.errno not in (errno.ENOTSUP, errno.EINVAL, errno.ENOTTY):
            raise
        return False
    return True
