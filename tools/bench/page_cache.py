"""Evicts a file from the kernel's page cache, and counts what is read back. Linux only."""

import ctypes
import mmap
import os
import time
from pathlib import Path

import numpy as np

# Pages that read-ahead is still loading cannot be evicted, so eviction is tried several times.
ATTEMPTS = 20
PAUSE_SECONDS = 0.05


def bytes_read() -> int:
    """Returns how many bytes the kernel has read from disks for this process."""
    fields = dict(line.split(": ") for line in Path("/proc/self/io").read_text().splitlines())
    return int(fields["read_bytes"])


def evict(path: Path) -> None:
    """Drops every page of the file from the cache, even if this process has the file mapped."""
    with path.open("rb") as file:
        os.fsync(file.fileno())
        for _ in range(ATTEMPTS):
            _unmap_pages(path)
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            if not (left := _cached_bytes(file.fileno())):
                return
            time.sleep(PAUSE_SECONDS)
    raise RuntimeError(
        f"{left:,} bytes of {path} stay in the page cache. Either another process has the file "
        "open, or it is on a file system that lives in memory."
    )


def _unmap_pages(path: Path) -> None:
    """`posix_fadvise` skips mapped pages. A shared map reads them again when they are next used."""
    for line in Path("/proc/self/maps").read_text().splitlines():
        addresses, permissions, *_, name = line.split(maxsplit=5)
        if name == str(path.resolve()) and permissions.endswith("s"):
            start, end = (int(address, 16) for address in addresses.split("-"))
            _call("madvise", start, end - start, ctypes.c_int(mmap.MADV_DONTNEED))


def _cached_bytes(descriptor: int) -> int:
    with mmap.mmap(descriptor, 0, prot=mmap.PROT_READ) as mapped:
        flags = np.zeros(-(-len(mapped) // mmap.PAGESIZE), np.uint8)
        address = np.frombuffer(mapped, np.uint8).ctypes.data
        _call("mincore", address, len(mapped), ctypes.c_void_p(flags.ctypes.data))
    return int(np.count_nonzero(flags & 1)) * mmap.PAGESIZE


def _call(name: str, address: int, length: int, argument: object) -> None:
    function = getattr(ctypes.CDLL(None, use_errno=True), name)
    if function(ctypes.c_void_p(address), ctypes.c_size_t(length), argument):
        raise OSError(ctypes.get_errno(), f"{name} failed")
