"""Opens and closes LMDB on one data file, and notices when that file has been replaced."""

from __future__ import annotations

import ctypes
import fcntl
import mmap
import os
import weakref
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Final

import lmdb

from swdb.errors import StorageError
from swdb.folders import DATA_FILE, LOCK_FILE
from swdb.storage import lineage, locks
from swdb.storage.files import sync
from swdb.storage.lock_file import READERS, LockFile

# LMDB opens the data file twice and the lock file once, and swdb opens the lock file again.
DESCRIPTORS: Final = 4
_OPEN_ATTEMPTS: Final = 4

_libc: Final = ctypes.CDLL(None, use_errno=True)
_libc.mmap.restype = ctypes.c_void_p

Identity = tuple[int, int]


def identify(path: str) -> Identity | None:
    """Returns the device and the inode of a file, or None if it does not exist."""
    try:
        status = os.stat(path)
    except (FileNotFoundError, NotADirectoryError):
        return None
    return status.st_dev, status.st_ino


class Connection:
    """LMDB's hold on one data file. It can be reopened, but only on that file or a successor.

    A successor is a compact copy that has taken the file's place. That happens only while no
    process has the lock file open. `on_move` is called once the connection has moved to one.
    """

    def __init__(self, path: str, on_move: Callable[[], None], *, writable: bool) -> None:
        self.path = path
        self._on_move = on_move
        self.writable = writable
        # A process that may not write the lock file cannot list its reads there.
        self.can_register = writable or os.access(os.path.join(path, LOCK_FILE), os.W_OK)
        self.is_open = False
        self.is_overwritten = False
        self.files: lmdb.Environment | None = None
        self.lock_identity: Identity | None = None
        self._lock_file: LockFile | None = None
        # The id and the last page of the newest commit that this process has opened or made.
        self._commit = (0, 0)
        self.data_identity, self.lineage, self.unpin = self._pin()

    def _pin(self) -> tuple[Identity, bytes, weakref.finalize[..., Connection]]:
        """Keeps the data file's inode number from going to a new file, without a descriptor."""
        descriptor = os.open(os.path.join(self.path, DATA_FILE), os.O_RDONLY)
        try:
            status, size = os.fstat(descriptor), ctypes.c_size_t(1)
            found = lineage.read(descriptor)
            # The mapping keeps this lock too. It shows a vacuum that this process has a handle.
            self._pinned_by = os.getpid()
            with suppress(OSError):
                if locks.HAS_RANGE_LOCKS:
                    locks.lock_byte(descriptor, self._pinned_by, fcntl.LOCK_SH)
            start = _libc.mmap(None, size, 0, mmap.MAP_SHARED, descriptor, ctypes.c_int64(0))
        finally:
            os.close(descriptor)
        if start == ctypes.c_void_p(-1).value:
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
        unpin = weakref.finalize(self, _libc.munmap, ctypes.c_void_p(start), size)
        unpin.atexit = False
        return (status.st_dev, status.st_ino), found, unpin

    def open(self, map_bytes: int, durability: str) -> lmdb.Environment:
        try:
            for _ in range(_OPEN_ATTEMPTS):
                self.close()
                if self.has_successor():
                    self._move()
                self.check_in_place(self.path)
                if (files := self._try_to_open(map_bytes, durability)) and not self.has_successor():
                    self.check_in_place(self.path)
                    self.check_contents(files)
                    self.note_commit(files)
                    self.is_open = True
                    return files
            raise StorageError(
                f"the data file in {self.path} was replaced while another process had it open; "
                "close the database in that process, and try again"
            )
        except BaseException:
            self.close()
            raise

    def has_successor(self) -> bool:
        data = f"{self.path}/{DATA_FILE}"
        return identify(data) != self.data_identity and lineage.is_inherited(self.lineage, data)

    def _move(self) -> None:
        identity, found, unpin = self._pin()
        if found.startswith(self.lineage):
            unpin_old = self.unpin
            self.data_identity, self.lineage, self.unpin, self._commit = (
                identity,
                found,
                unpin,
                (0, 0),
            )
            self._on_move()
            unpin_old()

    def has_other_users(self) -> bool:
        """Tells whether another process is known to have LMDB open on these files."""
        return self._lock_file is not None and self._lock_file.has_other_users()

    def has_other_handles(self) -> bool:
        """Like `has_other_users`, but also finds a process whose handle has closed LMDB for now."""
        with open(os.path.join(self.path, DATA_FILE), "rb", buffering=0) as file:
            is_pinned = locks.is_locked_by_others(file.fileno(), self._pinned_by)
        return is_pinned or self.has_other_users()

    def without_first_release(self) -> AbstractContextManager[None]:
        return self._lock_file.without_first_release() if self._lock_file else nullcontext()

    def replace_data(self, new: str) -> bool:
        """Puts a successor in place, unless another process has LMDB open. Tells whether it did.

        This connection must be closed.
        """
        self.check_in_place(self.path)
        self._lock_file = LockFile(os.path.join(self.path, LOCK_FILE))
        try:
            if is_alone := self._lock_file.prepare():
                os.rename(new, os.path.join(self.path, DATA_FILE))
                sync(self.path)
            return is_alone
        finally:
            self.close()

    def _try_to_open(self, map_bytes: int, durability: str) -> lmdb.Environment | None:
        """Returns None if the lock file turns out to belong to an earlier data file."""
        if self.can_register:
            self._lock_file = LockFile(os.path.join(self.path, LOCK_FILE))
            self._lock_file.prepare()
        self.files = files = lmdb.open(
            os.fsencode(self.path),
            map_size=map_bytes,
            readonly=not self.writable,
            create=False,
            lock=self.can_register,
            sync=durability != "off",
            metasync=durability == "full",
            readahead=False,
            max_readers=READERS,
            mode=0o666,
            lib_version=0,
        )
        if lock_file := self._lock_file:
            is_in_step, status = _is_lock_file_in_step(files), lock_file.status()
            if identify(lock_file.path) != (status.st_dev, status.st_ino):
                return None
            if not is_in_step:
                # The processes that still use it notice at their next write that it has gone.
                if self.writable:
                    os.remove(lock_file.path)
                return None
            lock_file.hold()
            lock_file.end_turn()
            self.lock_identity = status.st_dev, status.st_ino
        return files

    def close(self) -> None:
        """Closes the files, on which no transaction may be open. It is safe to call this again."""
        self.is_open, self.lock_identity = False, None
        if self._lock_file:
            self._lock_file.close()
        if self.files:
            self.files.close()
        self.files = self._lock_file = None

    def forget(self) -> None:
        """Lets go of what a forked child has inherited, without closing it."""
        self.is_open, self.lock_identity, self.files, self._lock_file = False, None, None, None

    def free_dead_writer(self, files: lmdb.Environment) -> None:
        if self._lock_file:
            self._lock_file.free_dead_writer(lambda: files.info()["last_txnid"])

    def check_in_place(self, path: str) -> None:
        """Raises unless the folder at this path still holds the files that were opened."""
        lock = self.lock_identity
        try:
            data = os.stat(f"{path}/{DATA_FILE}")
        except (FileNotFoundError, NotADirectoryError):
            raise _replaced(path) from None
        is_same = (data.st_dev, data.st_ino) == self.data_identity
        if (
            self.is_overwritten
            or not (is_same or (not lock and self.has_successor()))
            or not data.st_size
            or (lock and lock != identify(f"{path}/{LOCK_FILE}"))
        ):
            raise _replaced(path)

    def check_contents(self, files: lmdb.Environment, base: int | None = None) -> None:
        """Raises if another file has been copied over the data file, as far as its commits show.

        `base` is the id of the commit that an open write starts from, according to the lock file.
        """
        known, found = self._commit, _last_commit(files)
        has_gone_back = found[0] <= known[0] and found != known
        if has_gone_back or base not in (None, found[0]):
            self.is_overwritten = True
            raise _replaced(self.path)

    def check_lock_file(self, files: lmdb.Environment) -> None:
        if self.can_register and not _is_lock_file_in_step(files):
            self.is_overwritten = True
            raise _replaced(self.path)

    def note_commit(self, files: lmdb.Environment) -> None:
        self._commit = _last_commit(files)


class ReplacedError(StorageError):
    """The files that a handle opened are no longer the database at its path."""


def _replaced(path: str) -> ReplacedError:
    return ReplacedError(
        f"the files of {path} have been deleted, moved or replaced since this handle was opened, "
        "so this call has changed nothing; open the database again"
    )


def _last_commit(files: lmdb.Environment) -> tuple[int, int]:
    info = files.info()
    return info["last_txnid"], info["last_pgno"]


def _is_lock_file_in_step(files: lmdb.Environment) -> bool:
    """Tells whether the lock file and the data file agree about the last commit.

    A commit reaches the data file first, so the lock file may be one commit behind.
    """
    with files.begin() as before:
        first = before.id()
    committed = _last_commit(files)[0]
    with files.begin() as after:
        return first <= committed <= after.id() + 1
