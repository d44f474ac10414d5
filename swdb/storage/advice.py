"""Tells the kernel how the map is about to be read. This is only advice, and never fails.

The map is opened for random reads, so that a page that is not in the cache costs only itself.
"""

import ctypes
import mmap
import os
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Final

# Before this version, changing one of LMDB's pages would write the whole huge page to the disk.
_OLDEST_KERNEL: Final = (6, 6)
_HUGE_PAGE_BYTES: Final = 2 << 20
_STEP_BYTES: Final = 128 << 10
# A gap of this size takes less time to read than another request does.
_JOINED_GAP_BYTES: Final = 32 << 10
_MAY_MOVE: Final = 1
_POPULATE_READ: Final = 22
_DROP: Final = 21  # This is MADV_PAGEOUT.

_libc: Final = ctypes.CDLL(None)


def _has_huge_pages() -> bool:
    kernel = tuple(map(int, re.findall(r"\d+", os.uname().release)[:2]))
    return sys.platform == "linux" and kernel >= _OLDEST_KERNEL


def load(address: int, size: int, extent: range) -> None:
    """Reads a range of the map into the cache in large pieces.

    A large range gets huge pages, on which a search spends less time translating
    addresses. They are asked for through a second view, so that the map keeps its random reads.
    `extent` has the addresses of the whole map, outside which no page may be dropped.
    """
    start = address - address % mmap.PAGESIZE
    size += address - start
    if size >= _HUGE_PAGE_BYTES and _has_huge_pages():
        for block in range(start & -_HUGE_PAGE_BYTES, start + size, _HUGE_PAGE_BYTES):
            is_inside = block in extent and block + _HUGE_PAGE_BYTES - 1 in extent
            if is_inside and not _is_cached(block, _HUGE_PAGE_BYTES):
                # Small pages would be in the way of a huge one, and so would their page table.
                _call("madvise", block, _HUGE_PAGE_BYTES, _DROP)
                _call("madvise", block, _HUGE_PAGE_BYTES, mmap.MADV_DONTNEED)
        view = _call("mremap", start, 0, ctypes.c_size_t(size), _MAY_MOVE)
        if view != -1:
            try:
                _call("madvise", view, size, getattr(mmap, "MADV_HUGEPAGE", 0))
                _call("madvise", view, size, _POPULATE_READ)
            finally:
                _call("munmap", view, size)
            return
    _will_need(start, size)


def expect(pieces: Iterable[tuple[int, int]]) -> None:
    """Starts to read these addresses and sizes into the cache. Neighbours are read together."""
    start = end = 0
    for address, size in sorted(pieces):
        if address >= end + _JOINED_GAP_BYTES:
            _will_need(start, end - start)
            start = address - address % mmap.PAGESIZE
        end = max(end, address + size)
    _will_need(start, end - start)


def _will_need(start: int, size: int) -> None:
    # The kernel reads only so much for one call.
    for offset in range(0, size, _STEP_BYTES):
        _call("madvise", start + offset, min(_STEP_BYTES, size - offset), mmap.MADV_WILLNEED)


def _is_cached(start: int, size: int) -> bool:
    flags = ctypes.create_string_buffer(-(-size // mmap.PAGESIZE))
    return _call("mincore", start, size, flags) == 0 and 0 not in flags.raw


@contextmanager
def reading_ahead(extent: range) -> Iterator[None]:
    """Lets the kernel read ahead in the map, for work that goes through all of it."""
    start, size = extent.start, len(extent)
    try:
        _call("madvise", start, size, mmap.MADV_NORMAL)
        yield
    finally:
        _call("madvise", start, size, mmap.MADV_RANDOM)


def _call(name: str, address: int, size: int, *others: object) -> int:
    function = _libc[name]
    function.restype = ctypes.c_ssize_t if name == "mremap" else ctypes.c_int
    result: int = function(ctypes.c_void_p(address), ctypes.c_size_t(size), *others)
    return result
