"""Scratch memory, and pieces of variable length in chunked arrays."""

import mmap
from typing import final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base.layout import CHUNK_BYTES, SLACK, SPAN_OFFSET, SPAN_SHIFT


@final
class Scratch:
    """Zeroed memory that can grow. Only the pages that get used take any room."""

    def __init__(self) -> None:
        self.owner: object = None
        self.size: i64 = 0
        self.address: i64 = 0

    def reserve(self, size: i64) -> i64:
        """The address of at least `size` bytes. Growing gives zeros in place of the contents."""
        if size + 512 > self.size and c.is_sanitized():
            # Only on the heap is an overrun noticed.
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


def lay_out(sizes: object, count: i64, alignment: i64, spans: object) -> i64:
    """Places pieces of these i64 sizes in a chunked array. Returns the size of the array."""
    given, out = c.address(sizes), c.address(spans)
    offset: i64 = 0
    for i in range(count):
        size = c.s64(given, i)
        offset = (offset + alignment - 1) & -alignment
        room = CHUNK_BYTES - offset % CHUNK_BYTES
        if size + SLACK > room:
            offset += room
        c.put_s64(out, i, size << SPAN_SHIFT | offset)
        offset += size
    return offset + SLACK


def resolve(table: i64, spans: object, count: i64, addresses: object) -> None:
    """Finds the address of each span of a chunked array."""
    given, out = c.address(spans), c.address(addresses)
    for i in range(count):
        c.put_s64(out, i, c.at(table, c.s64(given, i) & SPAN_OFFSET))


def gather(addresses: object, spans: object, count: i64, array: object) -> None:
    """Copies the piece at each address to its span of a contiguous array."""
    sources, places, out = c.address(addresses), c.address(spans), c.address(array)
    c.release_gil()
    for i in range(count):
        span = c.s64(places, i)
        c.copy(out + (span & SPAN_OFFSET), c.s64(sources, i), span >> SPAN_SHIFT)
    c.acquire_gil()


def read(table: i64, size: i64, array: object) -> None:
    """Copies the start of a chunked array to a contiguous one."""
    out = c.address(array)
    offset: i64 = 0
    while offset < size:
        c.copy(out + offset, c.at(table, offset), c.least(CHUNK_BYTES, size - offset))
        offset += CHUNK_BYTES


def address_of(owner: object) -> i64:
    return c.address(owner)


def element(table: i64, i: i64) -> i64:
    """Element i of a chunked array of i64."""
    return c.s64(c.at(table, 8 * i), 0)


def prefetch_range(start: i64, size: i64) -> None:
    line = start & -64
    while line < start + size:
        c.prefetch(line)
        line += 64
