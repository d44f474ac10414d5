"""Scratch memory, addresses and prefetching."""

import mmap
from typing import final

from mypy_extensions import i64

from swdb_native import kernels as c


@final
class Scratch:
    """Zeroed memory that can grow. Only the pages that get used take any room."""

    def __init__(self) -> None:
        self.owner: object = None
        self.size: i64 = 0
        self.address: i64 = 0

    def reserve(self, size: i64) -> i64:
        """Returns the address of at least `size` bytes. If it must grow, the contents are lost."""
        if size + 512 > self.size and c.is_sanitized():
            # AddressSanitizer notices an overrun only on the heap.
            self.owner = bytearray(int(size + 512 + 64))
            self.size = size + 512
            self.address = c.address(self.owner) + 63 & -64
        elif size + 512 > self.size:
            wanted = c.most(size + 4096, 2 * self.size)
            # A shared mapping, the default, would stay shared with a forked child.
            try:
                self.owner = mmap.mmap(-1, wanted, mmap.MAP_PRIVATE)
            except OSError:
                raise MemoryError from None
            self.size = wanted
            self.address = c.address(self.owner)
        return self.address

    def release(self) -> None:
        self.size = 0
        self.owner = None


def address_of(owner: object) -> i64:
    return c.address(owner)


def prefetch_range(start: i64, size: i64) -> None:
    line = start & -64
    while line < start + size:
        c.prefetch(line)
        line += 64
