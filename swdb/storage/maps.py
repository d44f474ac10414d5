"""The memory map of a database's files, which is made anew when it must grow, and after a fork."""

from __future__ import annotations

import itertools
import os
import resource
import threading
import time
import weakref
from collections.abc import Callable
from typing import Any, Final

import lmdb

from swdb.errors import StorageError
from swdb.storage import huge_pages
from swdb.storage.files import DATA_FILE, LOCK_FILE

DURABILITIES: Final = ("full", "normal", "off")
READERS: Final = 1024
# Address space only: the file grows as it is written.
FIRST_MAP_BYTES = 256 << 30
_GROWTH: Final = 4
# A change of map that can wait is made if reads end this soon, or else tried again this much later.
_PATIENCE_SECONDS: Final = 0.1
_RETRY_SECONDS: Final = 10.0
_READER_CHECK_SECONDS: Final = 0.25

_epochs: Final = itertools.count(1 << 48, 1 << 48)
_all: Final[weakref.WeakSet[Mapper]] = weakref.WeakSet()
# What a forked child inherited. Closing it there would free the parent's reader slots.
_inherited: Final[list[lmdb.Environment]] = []


class Map:
    """Every transaction refers to this, so that it lives for as long as any of them is open."""

    __slots__ = ("__weakref__", "durability", "epoch", "files")

    def __init__(self, files: lmdb.Environment, epoch: int, durability: str) -> None:
        self.files = files
        self.durability = durability
        # Addresses are valid for as long as this stays the same. It is past any transaction's id.
        self.epoch = epoch


class Mapper:
    def __init__(self, path: str, durability: str, *, writable: bool) -> None:
        self.map: Map | None = None
        self.is_full = False  # Whether a write has failed for lack of room in the map.
        self._path = path
        self._inode = os.stat(os.path.join(path, DATA_FILE)).st_ino
        self._durability = durability
        self._writable = writable
        self.can_register = writable or os.access(os.path.join(path, LOCK_FILE), os.W_OK)
        self._files: lmdb.Environment | None = None
        self._epoch = next(_epochs)
        self._wanted = self._page_bytes = 0
        self._lock = threading.RLock()
        self._next_change = self._next_check = 0.0
        _all.add(self)

    def connect(self) -> Map:
        with self._lock:
            if self.map is None:
                if self._files is None:
                    self._files = self._open_files()
                    huge_pages.request(os.path.join(self._path, DATA_FILE))
                    self._next_check = 0.0
                self.map = Map(self._files, self._epoch, self._durability)
                self.clear_dead_readers(self.map)
            return self.map

    def clear_dead_readers(self, current: Map) -> None:
        """A process that was killed in a read would keep freed pages from being used again."""
        if self._writable and time.monotonic() >= self._next_check:
            self._next_check = time.monotonic() + _READER_CHECK_SECONDS
            current.files.reader_check()

    def strengthen(self, durability: str) -> None:
        """Makes commits this durable, if open reads end soon. This thread must have none."""
        if is_stronger(durability, self._durability) and time.monotonic() >= self._next_change:
            with self._lock:
                if self.renew(self._epoch, _briefly()):
                    self._durability = durability
                else:
                    self._next_change = time.monotonic() + _RETRY_SECONDS

    def make_room(self, keep_waiting: Callable[[], bool]) -> bool:
        """Grows a map that is full or half so. Whether it grew. This thread must have no read."""
        size, used, epoch = self._measure()
        if self.is_full:
            self.is_full = False
        elif 2 * used > size and time.monotonic() >= self._next_change:
            keep_waiting = _briefly()
        else:
            return False
        self._wanted = _GROWTH * size
        has_grown = self.renew(epoch, keep_waiting) and self._measure()[0] > size
        self._next_change = 0.0 if has_grown else time.monotonic() + _RETRY_SECONDS
        return has_grown

    def _measure(self) -> tuple[int, int, int]:
        """The map's size, how much of it is used, and its epoch."""
        current = self.map or self.connect()
        info, self._page_bytes = (
            current.files.info(),
            self._page_bytes or current.files.stat()["psize"],
        )
        return info["map_size"], info["last_pgno"] * self._page_bytes, current.epoch

    def renew(self, epoch: int, keep_waiting: Callable[[], bool]) -> bool:
        """Ends this epoch's map once its transactions have ended. New ones wait meanwhile."""
        with self._lock:
            if epoch != self._epoch:
                return True
            old = weakref.ref(self.connect())
            try:
                self.map = None
                while old() is not None and keep_waiting():
                    time.sleep(0.001)
            finally:
                self.map = old()
            if self.map is not None:
                return False
            self.close()
            return True

    def close(self) -> None:
        files, self._files, self.map, self._epoch = self._files, None, None, next(_epochs)
        if files is not None:
            files.close()

    def _open_files(self) -> lmdb.Environment:
        limit = resource.getrlimit(resource.RLIMIT_AS)[0]
        # Under a limit on address space, most of it is left for the app.
        first = FIRST_MAP_BYTES if limit < 0 else min(FIRST_MAP_BYTES, limit >> 4)
        data = os.stat(os.path.join(self._path, DATA_FILE))
        if data.st_ino != self._inode:
            raise StorageError(f"{self._path} has been replaced under this handle; open it again")
        least = data.st_size
        size = max(first, _GROWTH * least, self._wanted)
        while True:
            try:
                return lmdb.open(
                    os.fsencode(self._path),
                    map_size=size >> 16 << 16,
                    readonly=not self._writable,
                    create=False,
                    lock=self.can_register,
                    sync=self._durability != "off",
                    metasync=self._durability == "full",
                    max_readers=READERS,
                    mode=0o666,
                    lib_version=0,
                )
            except lmdb.MemoryError:
                size = size * 3 // 4
                if size < max(least, 1 << 16):
                    raise


def is_stronger(durability: str, other: str) -> bool:
    return DURABILITIES.index(durability) < DURABILITIES.index(other)


def _briefly() -> Callable[[], bool]:
    deadline = time.monotonic() + _PATIENCE_SECONDS
    return lambda: time.monotonic() < deadline


def _after_fork() -> None:
    """The parent's map stays in place, so the epoch does too."""
    for mapper in _all:
        if mapper._files is not None:
            _inherited.append(mapper._files)
        mapper._files, mapper.map, mapper._lock = None, None, threading.RLock()
    if _inherited:
        _allow_reopening()


def _allow_reopening() -> None:
    """Adds the process to the key by which `lmdb` refuses to open files twice.

    The rule is about one process, but a forked child inherits the record of its parent's files.
    """
    identities: Any = getattr(lmdb, "_envid")  # noqa: B009
    key_of, process = identities._file_key, os.getpid()
    identities._file_key = lambda path: (key := key_of(path)) and (*key, process)


os.register_at_fork(after_in_child=_after_fork)
