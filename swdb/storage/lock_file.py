"""Protects LMDB's `lock.mdb`, which holds the table of open reads and the writers' mutex.

LMDB takes two POSIX locks on this file. A shared lock on byte 0 says that the table is in use, so
that the next process to open the file does not reset it. A lock on the byte at the process's id
says that its reads are alive. The system drops both as soon as the process closes any descriptor of
the file, as it does when it copies the folder. On Linux, swdb therefore takes both locks again,
in a form that belongs to one descriptor.

swdb makes its lock at the process's id a shared one. The first release left it exclusive, which
tells its processes from those of any later release.
"""

from __future__ import annotations

import ctypes
import fcntl
import os
import struct
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Final

from swdb.errors import BusyError
from swdb.storage import locks

READERS: Final = 1024
# The file has a header of two slots, and one slot for each read.
_BYTES: Final = 64 * (READERS + 2)
_IN_USE_BYTE: Final = 0
# Processes take turns to open the database, by locking a byte that is past every process id.
_TURN_BYTE: Final = 1 << 40
_TURN_SECONDS: Final = 30.0
# Where LMDB uses semaphores, the header has the names of both, and the last commit between them.
_SEMAPHORE_HEADER: Final = struct.Struct("8x5s27xQ16x32s")
_LAST_COMMIT_OFFSET: Final = 40


class LockFile:
    """Create this before LMDB opens the database, and call `hold` once it has."""

    def __init__(self, path: str) -> None:
        self.path = path
        self._process = os.getpid()
        self._semaphore: _Semaphore | None = None
        self._descriptor = locks.open_in_this_process(path, os.O_RDWR)

    def status(self) -> os.stat_result:
        return os.fstat(self._descriptor)

    def prepare(self) -> bool:
        """Waits for this process's turn to open the database, and gives the file its space.

        Returns True if no other process is using the file. None can start to until the turn ends.
        """
        self._lock(_TURN_BYTE, fcntl.LOCK_EX)
        try:
            # LMDB takes this lock next. If it succeeds, no other process is using the file.
            fcntl.lockf(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, _IN_USE_BYTE)
        except (BlockingIOError, PermissionError):
            return False
        # LMDB writes the file through a map, which would end the process if the disk were full.
        # Plain writes reserve the space on every system, unlike `posix_fallocate`.
        status = self.status()
        if min(status.st_size, 512 * status.st_blocks) < _BYTES:
            contents, done = os.pread(self._descriptor, _BYTES, 0).ljust(_BYTES, b"\0"), 0
            while done < _BYTES:
                done += os.pwrite(self._descriptor, contents[done:], done)
        return True

    def has_other_users(self) -> bool:
        """Tells whether another process holds the byte at its id, where the system can say."""
        return locks.is_locked_by_others(self._descriptor, self._process)

    def hold(self) -> None:
        """Takes both of LMDB's locks again. Call it after a read, when LMDB holds them both."""
        fcntl.lockf(self._descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB, 1, self._process)
        self._lock(self._process, fcntl.LOCK_SH)
        self._lock(_IN_USE_BYTE, fcntl.LOCK_SH)
        header = os.pread(self._descriptor, _SEMAPHORE_HEADER.size, 0)
        for_reads, _, for_writes = _SEMAPHORE_HEADER.unpack(header)
        if for_reads == b"/MDBr":
            self._semaphore = _Semaphore(for_writes)

    @contextmanager
    def without_first_release(self) -> Iterator[None]:
        """Raises if a process of the first release is using the file, and keeps any from starting.

        Later releases wait for their turn meanwhile, since their lock is exclusive at first too.
        """
        others = locks.ids_other_than(self._process)
        try:
            self._lock(_TURN_BYTE, fcntl.LOCK_EX)
            try:
                for ids in others:
                    fcntl.lockf(self._descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB, len(ids), ids[0])
            except (BlockingIOError, PermissionError):
                raise BusyError(
                    f"this write would upgrade {os.path.dirname(self.path)} to format 2, but "
                    "another process has it open with the first release of swdb, which cannot use "
                    "that format; nothing was written. Stop that process, and try again"
                ) from None
            yield
        finally:
            try:
                self._let_in(others)
            except BaseException:  # Ctrl-C must not leave every other process locked out.
                self._let_in(others)
                raise

    def _let_in(self, others: list[range]) -> None:
        for ids in others:
            fcntl.lockf(self._descriptor, fcntl.LOCK_UN, len(ids), ids[0])
        self.end_turn()

    def end_turn(self) -> None:
        self._lock(_TURN_BYTE, fcntl.LOCK_UN)

    def free_dead_writer(self, last_commit: Callable[[], int]) -> None:
        """Frees the writers' semaphore, which stays taken on macOS when its holder is killed.

        The caller must hold swdb's own write lock, which proves that no live writer has it.
        """
        if self._semaphore is None:
            return
        if not self._semaphore.try_to_take():
            # The writer may have died after it committed, and before it noted that here.
            os.pwrite(self._descriptor, struct.pack("Q", last_commit()), _LAST_COMMIT_OFFSET)
        self._semaphore.free()

    def close(self) -> None:
        """Frees the locks. It is safe to call this again, and it does nothing in a forked child."""
        if self._process != os.getpid() or self._descriptor < 0:
            return
        # Closing alone would leave the bytes locked while a new child still has a copy.
        for byte in (_TURN_BYTE, self._process, _IN_USE_BYTE):
            self._lock(byte, fcntl.LOCK_UN)
        descriptor, self._descriptor = self._descriptor, -1
        semaphore, self._semaphore = self._semaphore, None
        locks.close_in_this_process(descriptor)
        if semaphore:
            semaphore.close()

    def _lock(self, byte: int, mode: int) -> None:
        deadline = time.monotonic() + _TURN_SECONDS
        while locks.HAS_RANGE_LOCKS:
            with suppress(BlockingIOError):
                locks.lock_byte(self._descriptor, byte, mode)
                return
            if time.monotonic() > deadline:
                folder = os.path.dirname(self.path)
                raise BusyError(f"another process has not finished opening {folder}")
            time.sleep(0.001)


class _Semaphore:
    """A named POSIX semaphore that another part of the process has open already."""

    def __init__(self, name: bytes) -> None:
        self._libc = ctypes.CDLL(None, use_errno=True)
        self._libc.sem_open.restype = ctypes.c_void_p
        self._handle = ctypes.c_void_p(self._libc.sem_open(name, 0))
        # The value that stands for a failure is 0 on Linux, and -1 on macOS.
        if self._handle.value in (None, ctypes.c_void_p(-1).value):
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))

    def try_to_take(self) -> bool:
        return bool(self._libc.sem_trywait(self._handle) == 0)

    def free(self) -> None:
        self._libc.sem_post(self._handle)

    def close(self) -> None:
        self._libc.sem_close(self._handle)
