"""Checksums for the pages of a stored array, so that a call verifies only what it reads.

An array whose chunks have not been verified has a *guard*, whose address stands just before its
chunk table. The guard is an array of i64: the array's size, the address of a u32 checksum for each
page, the number of pages verified, and whether one was damaged. Then comes a bit for each page.

Threads share a guard without a lock. If one loses another's bit, the page is only verified again.
"""

from typing import Final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base import bits
from swdb_native.base.chunked import CHUNK_BYTES

PAGE_BYTES: Final = 4096
# A chunk's data starts this far into a page of the file, and ends at the end of one.
_LEAD: Final = 256


_SIZE: Final = 0
_CHECKSUMS: Final = 1
_VERIFIED: Final = 2
_DAMAGED: Final = 3
_BITS_START: Final = 32

_MULTIPLIER: Final = 0x2545F4914F6CDD1D


def count(size: i64) -> i64:
    """Returns the number of pages in an array of this size."""
    return _page_of(size - 1) + 1


def new_guard(size: i64, checksums: object) -> bytearray:
    """The caller must keep `checksums` alive for as long as the guard."""
    guard = bytearray(int(_BITS_START + (count(size) >> 3) + 1))
    c.put_s64(c.address(guard), _SIZE, size)
    c.put_s64(c.address(guard), _CHECKSUMS, c.address(checksums))
    return guard


def set_guard(table: i64, guard: i64) -> None:
    """The address 0 says that the whole array is verified."""
    c.put_s64(table, -1, guard)


def is_guarded(table: i64) -> bool:
    return table != 0 and c.s64(table, -1) != 0


def verified_count(guard: object) -> i64:
    return c.s64(c.address(guard), _VERIFIED)


def has_met_damage(guard: object) -> bool:
    return c.s64(c.address(guard), _DAMAGED) != 0


def verify(table: i64, offset: i64, size: i64) -> bool:
    """Whether some bytes of an array are sound. If they are not, the guard remembers that."""
    guard = c.s64(table, -1)
    if not guard:
        return True
    total = c.s64(guard, _SIZE)
    for page in range(_page_of(offset), _page_of(c.least(offset + size, total) - 1) + 1):
        if not bits.has(guard + _BITS_START, page):
            if _checksum(table, total, page) != c.u32(c.s64(guard, _CHECKSUMS), page):
                c.put_s64(guard, _DAMAGED, 1)
                return False
            bits.add(guard + _BITS_START, page)
            c.put_s64(guard, _VERIFIED, c.s64(guard, _VERIFIED) + 1)
    return True


def end_of_page(offset: i64) -> i64:
    """Returns the offset at which the page that holds this one ends."""
    return _start_of(_page_of(offset) + 1)


def write_checksums(table: i64, size: i64, checksums: object) -> None:
    out = c.address(checksums)
    c.release_gil()
    for page in range(count(size)):
        c.put_u32(out, page, _checksum(table, size, page))
    c.acquire_gil()


def _page_of(offset: i64) -> i64:
    return c.quotient(offset + _LEAD * (c.quotient(offset, CHUNK_BYTES) + 1), PAGE_BYTES)


def _start_of(page: i64) -> i64:
    chunk = c.quotient(page * PAGE_BYTES, CHUNK_BYTES + _LEAD)
    return c.most(chunk * CHUNK_BYTES, page * PAGE_BYTES - _LEAD * (chunk + 1))


def _checksum(table: i64, total: i64, page: i64) -> i64:
    """Hashes in four lanes. It runs without the GIL, where no library can be called."""
    start = _start_of(page)
    place = c.at(table, start)
    end = place + c.least(_start_of(page + 1), total) - start
    first = page + 1
    second, third, fourth = first, first, first
    while place + 32 <= end:
        first, second = _mix(first, c.s64(place, 0)), _mix(second, c.s64(place, 1))
        third, fourth = _mix(third, c.s64(place, 2)), _mix(fourth, c.s64(place, 3))
        place += 32
    for i in range(end - place):
        first = _mix(first, c.u8(place, i))
    return _mix(_mix(_mix(_mix(_mix(0, first), second), third), fourth), 0) & bits.LOW_32


def _mix(state: i64, word: i64) -> i64:
    """Each step can be undone, so a change in one word always changes the state."""
    product = c.left((state ^ word) * _MULTIPLIER, 0)
    return product ^ c.right(product, 29)
