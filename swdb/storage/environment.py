"""A database's directory, opened once in a process however many handles use it."""

from __future__ import annotations

import os
import threading
import weakref
from typing import Final

import lmdb

from swdb.errors import StorageError
from swdb.storage import files
from swdb.storage.failures import translate
from swdb.storage.files import DATA_FILE, LOCK_FILE
from swdb.storage.maps import READERS, Mapper

_lock = threading.RLock()
_open: Final[dict[tuple[int, ...], Environment]] = {}


class Environment:
    def __init__(self, path: str, identity: tuple[int, ...], durability: str) -> None:
        self.writable = os.access(path, os.W_OK) and all(
            os.access(file, os.W_OK) or not os.path.exists(file)
            for file in (os.path.join(path, name) for name in (DATA_FILE, LOCK_FILE))
        )
        if self.writable:
            files.reserve_lock_file(path, READERS)
        self.mapper = Mapper(path, durability, writable=self.writable)
        self._identity = identity
        self._users = 0

    def release(self) -> None:
        with _lock:
            self._users -= 1
            if self._users == 0:
                if _open.get(self._identity) is self:
                    del _open[self._identity]
                self.mapper.close()


class Lease:
    """Keeps an environment open for as long as anything refers to it."""

    def __init__(self, environment: Environment, path: str) -> None:
        self.environment = environment
        self.mapper = environment.mapper
        self.path = path
        environment._users += 1
        self.end = weakref.finalize(self, environment.release)
        self.end.atexit = False  # A daemon thread may still be searching the map.


def acquire(path: str, *, readonly: bool, durability: str) -> Lease:
    """Opens or joins the environment at an absolute path."""
    try:
        with _lock:
            files.prepare(path, create=not readonly, durable=durability != "off")
            # The data file may have been replaced under a handle that is still open.
            folder, data = os.stat(path), os.stat(os.path.join(path, DATA_FILE))
            identity = (folder.st_dev, folder.st_ino, data.st_ino)
            if is_new := identity not in _open:
                files.check_unopened(path)
                _open[identity] = Environment(path, identity, "off" if readonly else durability)
            environment = _open[identity]
            lease = Lease(environment, path)
            try:
                if not readonly and not environment.writable:
                    raise StorageError(f"{path} is not writable; open it with readonly=True")
                if is_new:
                    files.check_format(lease.mapper.connect().files, path)
            except BaseException:
                lease.end()
                raise
            return lease
    except (lmdb.Error, OSError) as error:
        raise translate(error, path) from None


def _after_fork() -> None:
    global _lock
    _lock = threading.RLock()


os.register_at_fork(
    before=lambda: _lock.acquire(),
    after_in_parent=lambda: _lock.release(),
    after_in_child=_after_fork,
)
