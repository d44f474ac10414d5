"""A database's directory, opened once in a process however many handles use it."""

from __future__ import annotations

import errno
import os
import threading
import time
import weakref
from contextlib import suppress
from typing import Any, Final

import lmdb

from swdb.errors import (
    BusyError,
    CorruptionError,
    Error,
    InputError,
    NotFoundError,
    StorageError,
    VersionError,
)
from swdb.storage import keys

DURABILITIES: Final = ("full", "normal", "off")

_FORMAT_NAME: Final = b"swdb "
_FORMAT: Final = _FORMAT_NAME + b"1"
_DATA_FILE: Final = "data.mdb"
_OWN_FILES: Final = {"lock.mdb", "write.lock", "write.queue", "merge.lock", "merge.queue"}
# Address space only: the file grows as it is written.
_MAP_BYTES: Final = 256 << 30
_SMALLEST_MAP_BYTES: Final = 64 << 20
_READERS: Final = 1024
_READER_CHECK_SECONDS: Final = 0.25

_DAMAGE: Final = (lmdb.CorruptedError, lmdb.PageNotFoundError, lmdb.InvalidError, lmdb.PanicError)

_lock = threading.RLock()
_open: Final[dict[tuple[int, int], Environment]] = {}
_all: Final[weakref.WeakSet[Environment]] = weakref.WeakSet()
# What a forked child inherited. Closing it there would free the parent's reader slots.
_inherited: Final[list[lmdb.Environment]] = []


class Environment:
    def __init__(self, path: str, identity: tuple[int, int], durability: str) -> None:
        self.path = path
        self.durability = durability
        self.writable = os.access(path, os.W_OK) and all(
            os.access(file, os.W_OK) or not os.path.exists(file)
            for file in (os.path.join(path, name) for name in (_DATA_FILE, "lock.mdb"))
        )
        self._identity = identity
        self._users = 0
        self._data_file: int | None = None  # Its inode.
        self._next_check = 0.0
        self.lmdb: lmdb.Environment | None = None
        _all.add(self)

    def connect(self) -> lmdb.Environment:
        """Opens the files, for the first time or after a fork."""
        with _lock:
            if self.lmdb is None:
                self.lmdb = self._open_files()
                self._data_file = _inode(os.path.join(self.path, _DATA_FILE))
                self.clear_dead_readers()
            return self.lmdb

    def clear_dead_readers(self) -> None:
        """A process that was killed in a read would keep freed pages from being used again."""
        if self.writable and time.monotonic() >= self._next_check:
            self._next_check = time.monotonic() + _READER_CHECK_SECONDS
            self.connect().reader_check()

    def _open_files(self) -> lmdb.Environment:
        data = os.path.join(self.path, _DATA_FILE)
        size = max(_MAP_BYTES, 4 * os.path.getsize(data) if os.path.exists(data) else 0)
        while True:
            try:
                return lmdb.open(
                    self.path,
                    map_size=size,
                    readonly=not self.writable,
                    lock=self.writable or os.access(os.path.join(self.path, "lock.mdb"), os.W_OK),
                    sync=self.durability != "off",
                    metasync=self.durability == "full",
                    max_readers=_READERS,
                    mode=0o666,
                    lib_version=0,
                )
            except lmdb.MemoryError:
                size //= 2
                if size < _SMALLEST_MAP_BYTES:
                    raise

    def release(self) -> None:
        with _lock:
            self._users -= 1
            if self._users == 0:
                if _open.get(self._identity) is self:
                    del _open[self._identity]
                if self.lmdb is not None:
                    self.lmdb.close()
                    self.lmdb = None

    def _check_format(self, create: bool) -> None:
        files = self.connect()
        with files.begin() as txn:
            found, is_empty = txn.get(keys.FORMAT), not txn.cursor().first()
        if is_empty and create:
            with files.begin(write=True) as txn:
                txn.put(keys.FORMAT, _FORMAT, overwrite=False)
            if self.durability != "off":
                sync_file(self.path)
                with suppress(PermissionError):
                    sync_file(os.path.dirname(self.path))
        elif found is None and not is_empty:
            raise InputError(f"{self.path} is an LMDB database, but not one of swdb's")
        elif found is not None and found != _FORMAT:
            version = found.removeprefix(_FORMAT_NAME)[:20].decode(errors="replace")
            raise VersionError(f"{self.path} has format {version}; upgrade swdb to read it")


class Lease:
    """Keeps an environment open for as long as anything refers to it."""

    def __init__(self, environment: Environment, path: str) -> None:
        self.environment = environment
        self.path = path
        environment._users += 1
        self.end = weakref.finalize(self, environment.release)
        self.end.atexit = False  # A daemon thread may still be searching the map.


def acquire(path: str, *, readonly: bool, durability: str) -> Lease:
    """Opens or joins the environment at an absolute path."""
    try:
        with _lock:
            _check_directory(path, create=not readonly)
            status = os.stat(path)
            identity = (status.st_dev, status.st_ino)
            environment = _open.get(identity)
            # The files may have been deleted or replaced under a handle that is still open.
            if not environment or environment._data_file != _inode(os.path.join(path, _DATA_FILE)):
                environment = _open[identity] = Environment(path, identity, durability)
            lease = Lease(environment, path)
            try:
                if not readonly and not environment.writable:
                    raise StorageError(f"{path} is not writable; open it with readonly=True")
                environment._check_format(create=not readonly)
            except BaseException:
                lease.end()
                raise
            return lease
    except (lmdb.Error, OSError) as error:
        raise translate(error, path) from None


def _inode(path: str) -> int | None:
    return os.stat(path).st_ino if os.path.exists(path) else None


def sync_file(path: str) -> None:
    """Makes a file's contents, or a directory's names, survive a power cut."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _check_directory(path: str, create: bool) -> None:
    if not os.path.lexists(path):
        if not create:
            raise NotFoundError(f"there is no database at {path}")
        os.makedirs(path, exist_ok=True)
    if not os.path.isdir(path):
        raise InputError(f"{path} is a file, but a database is a directory")
    names = {name for name in os.listdir(path) if not name.startswith(".")} - {"lost+found"}
    if _DATA_FILE not in names:
        if names - _OWN_FILES:
            raise InputError(
                f"{path} holds other files and no database; give a new or empty folder"
            )
        if not create:
            raise NotFoundError(f"there is no database at {path}")


def translate(error: BaseException, path: str) -> Error:
    """swdb's error for one of LMDB's or the system's."""
    if isinstance(error, _DAMAGE):
        return CorruptionError(f"{path} is damaged, or is no swdb database: {error}")
    if isinstance(error, lmdb.VersionMismatchError):
        return VersionError(f"{path} was written by a version of LMDB that swdb cannot read")
    if isinstance(error, lmdb.ReadersFullError):
        return BusyError(f"{path} has {_READERS:,} reads open at once, which is the limit")
    if isinstance(error, lmdb.DiskError) or getattr(error, "errno", None) == errno.ENOSPC:
        return StorageError(f"the disk that holds {path} is full; nothing was written")
    return StorageError(f"cannot use {path}: {getattr(error, 'strerror', None) or error}")


def _after_fork() -> None:
    global _lock
    _lock = threading.RLock()
    for environment in _all:
        if environment.lmdb is not None:
            _inherited.append(environment.lmdb)
            environment.lmdb = None
    if _inherited:
        _allow_reopening()


def _allow_reopening() -> None:
    """Adds the process to the key by which `lmdb` refuses to open files twice.

    The rule is about one process, but a forked child inherits the record of its parent's files.
    """
    identities: Any = getattr(lmdb, "_envid")  # noqa: B009
    key_of, process = identities._file_key, os.getpid()
    identities._file_key = lambda path: (key := key_of(path)) and (*key, process)


os.register_at_fork(
    before=lambda: _lock.acquire(),
    after_in_parent=lambda: _lock.release(),
    after_in_child=_after_fork,
)
