"""Gives a database's free room back to the file system, by replacing its data file with a copy.

LMDB cannot shrink a file, and a merge leaves as much free room as its sources took. The copy is
made without holding anyone up. It takes the file's place only if nothing was committed meanwhile
and no other process is using the file. Until that one rename, the database has not changed at all.

A vacuum or a repair must not be skipped, so it keeps writers out while it copies, and raises if it
cannot end.
"""

from __future__ import annotations

import logging
import os
import shutil
import stat
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Final, TypeAlias

import lmdb

from swdb.errors import BusyError, StorageError
from swdb.folders import DATA_FILE, NEW_FILE
from swdb.storage import files, lineage
from swdb.storage.advice import reading_ahead
from swdb.storage.connection import Connection
from swdb.storage.failures import translate
from swdb.storage.locating import extent_of
from swdb.storage.locks import FileLock
from swdb.storage.store import Store
from swdb.storage.transactions import Reader
from swdb.system.work import Work

_Item: TypeAlias = tuple[memoryview, memoryview] | tuple[bytes, bytes]

# A copy is worth its time if it frees this share of the live bytes, and at least so many bytes.
_LEAST_SHARE: Final = 0.1
_LEAST_BYTES: Final = 2 << 20
# The copy must leave this much of the disk free for other writers.
_SPARE_DISK_BYTES: Final = 64 << 20
# LMDB keeps this much of the copy in memory at a time.
_BYTES_A_COMMIT: Final = 32 << 20
# Compaction waits this long for a background merge, a write or the open reads to end.
_PATIENCE_SECONDS: Final = 0.5
_IN_USE: Final = "another process has it open"

_log: Final = logging.getLogger("swdb")


def compact(store: Store, work: Work) -> None:
    """Shrinks the data file if much of it is free, unless that would disturb any other work."""
    new = os.path.join(store.path, NEW_FILE)
    if store.is_in_scope:
        return
    with store.read_committed() as reader:
        if not (os.path.exists(new) or _is_due(reader)):
            return
    # This lock makes the new file ours, and keeps background merges from outdating it.
    lock = FileLock(store.path, "merge", number=0)
    try:
        if store.acquire(lock, _patiently()):
            try:
                remove(new)  # A killed process may have left one.
                _copy_and_replace(store, new, work)
            finally:
                remove(new)
    except (StorageError, lmdb.Error, OSError) as error:
        _log.warning("the free room in %s could not be given back: %s", store.path, error)
    finally:
        lock.release()


def compact_now(store: Store, wait_for_merge: Callable[[], bool]) -> None:
    """Replaces the data file with a copy that has only the live values, or raises."""
    replace_now(store, "vacuum", wait_for_merge, partial(_copy_values, Work()))


def replace_now(
    store: Store,
    verb: str,
    wait_for_merge: Callable[[], bool],
    fill: Callable[[Reader, lmdb.Environment], object],
) -> None:
    """Replaces the data file with one that `fill` writes. `verb` names the purpose in errors."""
    new = os.path.join(store.path, NEW_FILE)
    merge_lock = FileLock(store.path, "merge", number=0)
    write_lock = FileLock(store.path, "write")
    try:
        store.acquire(merge_lock, wait_for_merge)
        try:
            if not store.acquire(write_lock, _patiently(store.timeout)):
                raise _busy(store, verb, f"another writer has held it for {store.timeout:g} s")
            with (
                store.read_committed() as reader,
                new_copy(reader.lease.mapper.connection, new) as copy,
            ):
                fill(reader, copy)
            check_replaceable(store, verb)
            if (is_replaced := _replace(store, new, _patiently(store.timeout))) is None:
                raise _busy(store, verb, f"a read or a snapshot has lasted {store.timeout:g} s")
            if not is_replaced:
                raise _busy(store, verb, _IN_USE)
        finally:
            remove(new)
    except (lmdb.Error, OSError) as error:
        raise translate(error, store.path) from None
    finally:
        write_lock.release()
        merge_lock.release()


def check_replaceable(store: Store, verb: str) -> None:
    """Raises if the old data file would live on after a copy had replaced it."""
    try:
        with store.read_committed() as reader:
            connection = reader.lease.mapper.connection
            if connection.has_other_handles():
                raise _busy(store, verb, _IN_USE)
            check_unlinked(connection, verb)
    except OSError as error:
        raise translate(error, store.path) from None


def check_unlinked(connection: Connection, verb: str) -> None:
    if _has_links(os.lstat(os.path.join(connection.path, DATA_FILE))):
        raise StorageError(
            f"cannot {verb} {connection.path}, because its {DATA_FILE} is a symbolic link or has "
            f"another hard link, which would keep the old file; {verb} a copy instead"
        )


def _busy(store: Store, verb: str, cause: str) -> BusyError:
    return BusyError(f"cannot {verb} {store.path} now, because {cause}; try again afterwards")


def _has_links(status: os.stat_result) -> bool:
    return not stat.S_ISREG(status.st_mode) or status.st_nlink > 1


def _is_due(reader: Reader) -> bool:
    live, connection = _live_bytes(reader.map.files), reader.lease.mapper.connection
    try:
        status = os.lstat(os.path.join(connection.path, DATA_FILE))
        return (
            status.st_size - live > max(_LEAST_BYTES, _LEAST_SHARE * live)
            # A link would go on leading to the old file.
            and not _has_links(status)
            and shutil.disk_usage(connection.path).free > live + _SPARE_DISK_BYTES
            and not connection.has_other_users()
        )
    except OSError:
        return False


def _copy_and_replace(store: Store, new: str, work: Work) -> None:
    with store.read_committed() as reader:
        if not _is_due(reader):
            return
        copied = reader.state
        with new_copy(reader.lease.mapper.connection, new) as copy:
            _copy_values(work, reader, copy)
    lock = FileLock(store.path, "write")
    try:
        if store.acquire(lock, _patiently()):
            with store.read_committed() as reader:
                if reader.state != copied:
                    return
            _replace(store, new, _patiently())
    finally:
        lock.release()


def _replace(store: Store, new: str, keep_waiting: Callable[[], bool]) -> bool | None:
    """Tells whether the copy is in place, or returns None if this process's reads did not end."""
    outcome: list[bool] = []

    def put_in_place() -> None:
        outcome.append(mapper.connection.replace_data(new))

    while not outcome:  # Another thread may renew the map first.
        with store.read_committed() as reader:
            lease, epoch = reader.lease, reader.map.epoch
        mapper = lease.mapper
        if not mapper.renew(epoch, keep_waiting, put_in_place):
            return None
    mapper.connect()  # This lets go of the old file.
    return outcome[0]


@contextmanager
def new_copy(connection: Connection, new: str) -> Iterator[lmdb.Environment]:
    """Opens an empty successor of the data file, and makes it durable once it has been filled."""
    data = os.path.join(connection.path, DATA_FILE)
    remove(new)  # A killed process may have left one.
    with open(new, "xb", buffering=0, opener=partial(os.open, mode=0o600)) as file:
        old = os.stat(data)
        os.fchown(file.fileno(), old.st_uid, old.st_gid)
        shutil.copystat(data, new)
        with files.open_new(new, 3 * old.st_size + _BYTES_A_COMMIT) as copy:
            yield copy
        lineage.pass_on(connection.lineage, file.fileno())
    files.sync(new)


def _copy_values(work: Work, reader: Reader, copy: lmdb.Environment) -> None:
    """Appending fills each page, whereas LMDB's own copy would leave most of them half empty."""
    live = _live_bytes(reader.map.files)
    with reading_ahead(extent_of(reader)):
        items = iter(reader.raw.cursor())
        put_all(copy, items, lambda: work.advance(min(1, _live_bytes(copy) / live)), append=True)
    if copy.stat()["entries"] != reader.raw.stat()["entries"]:
        raise lmdb.CorruptedError("the keys of the data file are damaged")


def put_all(
    copy: lmdb.Environment,
    items: Iterator[_Item],
    before_commit: Callable[[], None] = lambda: None,
    *,
    append: bool,
) -> None:
    taken = None
    while taken != 0:
        before_commit()
        with copy.begin(write=True) as txn:
            taken, _ = txn.cursor().putmulti(_one_commit_of(items), append=append)


def _one_commit_of(items: Iterator[_Item]) -> Iterator[_Item]:
    room = _BYTES_A_COMMIT
    for item in items:
        yield item
        if (room := room - len(item[0]) - len(item[1])) < 0:
            return


def _live_bytes(opened: lmdb.Environment) -> int:
    counts = opened.stat()
    return counts["psize"] * (
        counts["branch_pages"] + counts["leaf_pages"] + counts["overflow_pages"]
    )


def _patiently(seconds: float = _PATIENCE_SECONDS) -> Callable[[], bool]:
    deadline = time.monotonic() + seconds
    return lambda: time.monotonic() < deadline


def remove(path: str) -> None:
    with suppress(FileNotFoundError):
        os.remove(path)
