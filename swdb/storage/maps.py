"""Decides when a database's files are mapped into memory, and when that map is closed.

A map is made anew when it must grow, after a fork or a compaction, and after it was closed to make
room for other databases. It is closed only while no transaction refers to it.
"""

from __future__ import annotations

import itertools
import os
import threading
import time
import weakref
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, Final, TypeVar

import lmdb

from swdb.errors import BusyError
from swdb.folders import DATA_FILE
from swdb.storage import map_sizes
from swdb.storage.connection import Connection, ReplacedError

_Result = TypeVar("_Result")

DURABILITIES: Final = ("full", "normal", "off")
# A change of map that can wait is made if reads end this soon, or else tried again this much later.
_PATIENCE_SECONDS: Final = 0.1
_RETRY_SECONDS: Final = 10.0
_READER_CHECK_SECONDS: Final = 0.25
# A process may open this many maps, however low its limits are and however many it has inherited.
_FEWEST_MAPS: Final = 8

_epochs: Final = itertools.count(1 << 48, 1 << 48)
_all: Final[weakref.WeakSet[Mapper]] = weakref.WeakSet()


class _Process:
    """What all the maps of this process share."""

    def __init__(self) -> None:
        # One lock guards every opening and closing, since a finalizer that closes one database may
        # run while another is being opened. Nobody waits for a transaction while holding it.
        self.lock = threading.RLock()
        # The mappers whose files are open. The first is the next one to be considered for closing.
        self.mappers: OrderedDict[Mapper, None] = OrderedDict()
        self.mapped_bytes = 0
        # A forked child must not close these, which would end its parent's transactions.
        self.inherited: list[lmdb.Environment] = []


process: Final = _Process()


class Map:
    """Every transaction refers to this, so it lives for as long as any of them is open."""

    __slots__ = ("__weakref__", "durability", "epoch", "files", "size", "start")

    def __init__(self, files: lmdb.Environment, epoch: int, durability: str) -> None:
        self.files = files
        self.durability = durability
        # Addresses are valid for as long as this stays the same. It exceeds any transaction's id.
        self.epoch = epoch
        self.size: int = files.info()["map_size"]
        self.start = 0  # This is its address, once something has needed that.


def _no_map() -> Map | None:
    return None


class Mapper:
    """Gives out the map of one database. Readers take `map`, and call `connect` if it is None.

    A signal handler or a finalizer may call in at any point. It gets the one live `Map`, or a
    `BusyError` if it has interrupted the opening or closing of these very files.
    """

    def __init__(self, connection: Connection, durability: str) -> None:
        self.map: Map | None = None
        self.is_full = False  # A write has failed for lack of room in the map.
        self.connection = connection
        self.can_register = connection.can_register
        self._live_map: Callable[[], Map | None] = _no_map
        self._epoch = next(_epochs)
        self._durability = self._wanted_durability = durability
        self._bytes = self._wanted_bytes = self._page_bytes = 0
        self._is_switching = False  # The files are being opened or closed.
        self._renewers: dict[object, int] = {}  # The thread of each `renew` that is waiting.
        self._hold_up_seconds = _PATIENCE_SECONDS
        self._next_change = self._next_check = 0.0
        _all.add(self)

    def connect(self) -> Map:
        self._give_way()
        with process.lock:
            current = self._live_map() or self._switch(self._make_map)
            if not self._renewers:
                self.map = current
            return current

    def _give_way(self) -> None:
        """Holds up a new read while another thread waits for the open ones to end.

        This read may have interrupted one of those, so it cannot wait for ever. Each read that
        gives up doubles the wait of the next, so that long reads cannot starve the other thread.
        """
        thread, seconds = threading.get_ident(), self._hold_up_seconds
        deadline = time.monotonic() + seconds
        while self._renewers and thread not in self._renewers.copy().values():
            if time.monotonic() > deadline:
                self._hold_up_seconds = 2 * seconds
                return
            time.sleep(0.001)

    def _switch(self, step: Callable[[], _Result]) -> _Result:
        if self._is_switching:
            raise BusyError(
                f"cannot use {self.connection.path} now, because this call has interrupted the "
                "opening or closing of its files on the same thread; try again afterwards"
            )
        try:
            self._is_switching = True
            return step()
        finally:
            self._is_switching = False

    def _make_map(self) -> Map:
        if (current := self._live_map()) is None:
            files = self.connection.files if self.connection.is_open else None
            current = Map(files or self._open_files(), self._epoch, self._durability)
            self._live_map = weakref.ref(current)
            self.clear_dead_readers(current)
        return current

    def _open_files(self) -> lmdb.Environment:
        self.connection.check_in_place(self.connection.path)
        _close_idle_maps()
        data = os.path.join(self.connection.path, DATA_FILE)
        least = os.path.getsize(data)
        first = map_sizes.first_size(process.mapped_bytes)
        size = max(first, map_sizes.GROWTH * least, self._wanted_bytes)
        self._durability, self._next_check = self._wanted_durability, 0.0
        process.mappers[self] = None
        while True:
            try:
                files = self.connection.open(map_sizes.rounded(size), self._durability)
                break
            except lmdb.MemoryError:
                size = size * 3 // 4
                if size < max(least, 1 << 16):
                    raise
        process.mapped_bytes += size - self._bytes
        self._bytes, self._wanted_bytes = size, 0
        return files

    def clear_dead_readers(self, current: Map) -> None:
        """A process that was killed in a read would keep freed pages from being used again."""
        if self.connection.writable and time.monotonic() >= self._next_check:
            self._next_check = time.monotonic() + _READER_CHECK_SECONDS
            current.files.reader_check()

    def check_in_place(self, path: str) -> None:
        """Raises if the database at this path is no longer the one that was opened."""
        try:
            self.connection.check_in_place(path)
        except ReplacedError:
            with process.lock:  # Another thread may have been in the midst of a compaction.
                self.connection.check_in_place(path)
        current = self._live_map() or self.connect()
        self.connection.check_contents(current.files)

    def is_current(self, path: str) -> bool:
        """Tells whether the database at this path is still the one that was opened.

        The caller must hold the process's lock.
        """
        try:
            self.connection.check_in_place(path)
            self.connection.path = os.path.realpath(path)  # The folder may have been moved.
            current = self._live_map() or self._switch(self._make_map)
            self.connection.check_contents(current.files)
            self.connection.check_lock_file(current.files)
        except ReplacedError:
            return False
        except lmdb.MapResizedError:
            pass  # Another process has grown the file, and the next read will follow it.
        return True

    def strengthen(self, durability: str) -> None:
        """Makes commits this durable, if the open reads end soon. This thread must have none."""
        if is_stronger(durability, self._wanted_durability):
            self._wanted_durability = durability
        is_due = is_stronger(durability, self._durability) and time.monotonic() >= self._next_change
        if is_due and not self.renew(self._epoch, _briefly()):
            self._next_change = time.monotonic() + _RETRY_SECONDS

    def make_room(self, keep_waiting: Callable[[], bool], *, for_transaction: bool) -> bool:
        """Grows the map if needed, and tells whether it grew. This thread must have no read."""
        size, used, epoch = self._measure()
        wanted = map_sizes.GROWTH * size if self.is_full or 2 * used > size else 0
        if for_transaction:
            wanted = max(wanted, map_sizes.size_for_transaction(process.mapped_bytes - size))
        if wanted <= size or not (self.is_full or time.monotonic() >= self._next_change):
            return False
        self._wanted_bytes, is_full, self.is_full = wanted, self.is_full, False
        is_new = self.renew(epoch, keep_waiting if is_full else _briefly())
        has_grown = is_new and self._measure()[0] > size
        self._next_change = 0.0 if has_grown else time.monotonic() + _RETRY_SECONDS
        return has_grown

    def _measure(self) -> tuple[int, int, int]:
        """Returns the map's size, how much of it is used, and its epoch."""
        current = self.map or self.connect()
        self._page_bytes = self._page_bytes or current.files.stat()["psize"]
        info = current.files.info()
        return info["map_size"], info["last_pgno"] * self._page_bytes, current.epoch

    def renew(
        self, epoch: int, keep_waiting: Callable[[], bool], then: Callable[[], None] | None = None
    ) -> bool:
        """Closes this epoch's map once its transactions have ended, and tells whether it did.

        If this call closes the files, it runs `then` before anything can open them again.
        """
        call = object()
        try:
            self._renewers[call] = threading.get_ident()
            while True:
                with process.lock:
                    if epoch != self._epoch or self.close_if_idle(then):
                        return True
                    if self._is_switching:  # This call has interrupted that, so it cannot end.
                        return False
                if not keep_waiting():
                    return False
                time.sleep(0.001)
        finally:
            self._hold_up_seconds = _PATIENCE_SECONDS
            self._renewers.pop(call, None)

    def retire(self, keep_waiting: Callable[[], bool]) -> bool:
        """Closes the files for good, because another database has taken over one of them."""
        self.connection.is_overwritten = True
        return self.renew(self._epoch, keep_waiting)

    def close_if_idle(self, then: Callable[[], None] | None = None) -> bool:
        """The caller must hold the process's lock."""
        self.map = None
        if self._is_switching or self._live_map() is not None:
            return False
        return self._switch(lambda: self._close_unless_used(then)) is None

    def _close_unless_used(self, then: Callable[[], None] | None) -> Map | None:
        if (current := self._live_map()) is None:
            self._close()
            if then is not None:
                then()
        return current

    def end(self) -> None:
        """Closes the files after their last use. The caller must hold the process's lock."""
        if not self._is_switching:
            self._switch(self._close)
        self.connection.unpin()

    def forget_addresses(self) -> None:
        self._epoch = next(_epochs)

    def _close(self) -> None:
        self.connection.is_open = False
        self.map, self._live_map, self._epoch = None, _no_map, next(_epochs)
        process.mapped_bytes -= self._bytes
        self._bytes = 0
        self.connection.close()
        process.mappers.pop(self, None)


def is_stronger(durability: str, other: str) -> bool:
    return DURABILITIES.index(durability) < DURABILITIES.index(other)


def _briefly() -> Callable[[], bool]:
    deadline = time.monotonic() + _PATIENCE_SECONDS
    return lambda: time.monotonic() < deadline


def _close_idle_maps() -> None:
    """Makes room for one more map, by closing those that have not been used lately.

    This is the clock algorithm. A map that was used since the last round gets another round, and
    its `map` is cleared. The next read sets that again, so reads pay nothing for the bookkeeping.
    """
    mappers = process.mappers
    most = max(_FEWEST_MAPS, map_sizes.most_maps() - len(process.inherited))
    for _ in range(2 * len(mappers)):
        if len(mappers) < most:
            return
        try:
            mapper = next(iter(mappers))
            mappers.move_to_end(mapper)
        except (KeyError, RuntimeError, StopIteration):
            continue  # A finalizer has closed a database meanwhile.
        if mapper.map is not None:
            mapper.map = None
        else:
            mapper.close_if_idle()


def _after_fork() -> None:
    """The parent's maps stay in place in the child, so their epochs and addresses stay valid."""
    process.lock = threading.RLock()
    can_reopen = bool(process.mappers) and _allow_reopening()
    for mapper in _all:
        mapper._renewers = {}
    for mapper in list(process.mappers):
        if not can_reopen and mapper.close_if_idle():
            continue
        if mapper.connection.files is not None:
            process.inherited.append(mapper.connection.files)
        mapper.connection.forget()
        mapper.map, mapper._live_map, mapper._bytes = None, _no_map, 0
    process.mappers.clear()


def _allow_reopening() -> bool:
    """Adds the process's id to the key by which `lmdb` refuses to open the same files twice.

    That rule is about one process, but a forked child inherits the record of its parent's files.
    The key is private to `lmdb`. If a release lacks it, the child closes what it has inherited
    instead, which is safe unless a transaction was open during the fork.
    """
    identities: Any = getattr(lmdb, "_envid", None)
    key_of, child = getattr(identities, "_file_key", None), os.getpid()
    if not callable(key_of):
        return False
    identities._file_key = lambda *args, **named: (key := key_of(*args, **named)) and (key, child)
    return True


os.register_at_fork(
    before=lambda: process.lock.acquire(),
    after_in_parent=lambda: process.lock.release(),
    after_in_child=_after_fork,
)
