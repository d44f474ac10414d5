"""Opens a database's folder once in a process, however many handles use it."""

from __future__ import annotations

import os
import time
import weakref
from typing import Final

import lmdb

from swdb.errors import BusyError, StorageError
from swdb.folders import DATA_FILE, LOCK_FILE
from swdb.storage import files
from swdb.storage.connection import Connection, Identity, identify
from swdb.storage.failures import translate
from swdb.storage.maps import Mapper, process

# The open environments, by their data files.
_open: Final[dict[Identity, Environment]] = {}
# The folders that the thread which holds the process's lock is opening.
_opening: Final[set[str]] = set()


class Environment:
    def __init__(self, path: str, durability: str) -> None:
        self.writable = os.access(path, os.W_OK) and all(
            os.access(file, os.W_OK) or not os.path.exists(file)
            for file in (os.path.join(path, name) for name in (DATA_FILE, LOCK_FILE))
        )
        self.mapper = Mapper(Connection(path, self._follow, writable=self.writable), durability)
        self.identity = self.mapper.connection.data_identity
        self._users = 0

    def _follow(self) -> None:
        """Notes that the connection has moved to a compact copy of its data file."""
        self.mapper.forget_addresses()  # A forked child still has those of its parent's map.
        identity = self.mapper.connection.data_identity
        if _open.get(self.identity) is self:
            _open[identity] = _open.pop(self.identity)
        self.identity = identity

    def release(self) -> None:
        with process.lock:
            self._users -= 1
            # The count is read last, since code that interrupts this may take a new lease.
            if _open.get(self.identity) is self and self._users == 0:
                del _open[self.identity]
            if self._users == 0:
                self.mapper.end()


class Lease:
    """Keeps an environment open for as long as anything refers to it."""

    def __init__(self, environment: Environment, path: str) -> None:
        self.environment = environment
        self.mapper = environment.mapper
        self.path = path
        environment._users += 1
        self.end = weakref.finalize(self, environment.release)
        self.end.atexit = False  # A daemon thread may still be searching the map.


def acquire(path: str, *, readonly: bool, durability: str, timeout: float) -> Lease:
    """Opens or joins the environment at an absolute path."""
    deadline, folder = time.monotonic() + timeout, os.path.realpath(path)
    try:
        while True:
            with process.lock:
                if folder in _opening:
                    raise BusyError(
                        f"cannot open {path} now, because this call has interrupted another that "
                        "is opening it on the same thread; try again afterwards"
                    )
                try:
                    _opening.add(folder)
                    found = _try_to_lease(path, readonly, durability)
                finally:
                    _opening.discard(folder)
            if isinstance(found, Lease):
                return found
            if not found.retire(lambda: time.monotonic() < deadline):
                raise BusyError(
                    f"the files of {path} have been replaced, but a snapshot or a transaction of "
                    "this process is still using the old ones; end it, and try again"
                )
    except (lmdb.Error, OSError) as error:
        raise translate(error, path) from None


def _try_to_lease(path: str, readonly: bool, durability: str) -> Lease | Mapper:
    """Returns a lease, or else the mapper of a replaced database that is in the way."""
    files.prepare(path, create=not readonly, durable=durability != "off")
    lease = _join(path)
    if is_new := lease is None:
        if mapper := _mapper_in_the_way(path):
            return mapper
        files.check_unopened(path)
    lease = lease or Lease(
        Environment(os.path.realpath(path), "off" if readonly else durability), path
    )
    try:
        if not readonly and not lease.environment.writable:
            raise StorageError(f"{path} is not writable; open it with readonly=True")
        if is_new:
            files.check_format(lease.mapper.connect().files, path)
            _open[lease.environment.identity] = lease.environment
    except BaseException:
        lease.end()
        raise
    return lease


def _join(path: str) -> Lease | None:
    identity = identify(os.path.join(path, DATA_FILE))
    if identity is None or (environment := _open.get(identity) or _left_behind(path)) is None:
        return None
    lease, is_current = Lease(environment, path), False
    try:
        # A finalizer may have ended the last other lease just before this one began.
        is_current = _open.get(environment.identity) is environment and lease.mapper.is_current(
            path
        )
    finally:
        if not is_current:
            lease.end()
    return lease if is_current else None


def _left_behind(path: str) -> Environment | None:
    """Finds the folder's environment, if another process has compacted its data file."""
    folder = os.path.realpath(path)
    for environment in list(_open.values()):
        connection = environment.mapper.connection
        if connection.path == folder and connection.has_successor():
            return environment
    return None


def _mapper_in_the_way(path: str) -> Mapper | None:
    """Finds a mapper that has only one of the folder's files open, or has seen them overwritten."""
    data, lock = (identify(os.path.join(path, name)) for name in (DATA_FILE, LOCK_FILE))
    if data and (environment := _open.pop(data, None)):
        environment.mapper.connection.is_overwritten = True
    for mapper in list(process.mappers):
        if data == mapper.connection.data_identity or (
            lock and lock == mapper.connection.lock_identity
        ):
            return mapper
    return None
