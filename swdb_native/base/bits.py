"""Bitmaps of rows, and numbers packed at a fixed width of up to 56 bits, lowest bit first."""

from typing import Final, final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base.memory import Scratch

# Many i64 hold the bits of a float32 in their high half, and a row in this low half.
LOW_32: Final = (1 << 32) - 1


def has(bitmap: i64, row: i64) -> bool:
    return c.u8(bitmap, row >> 3) >> (row & 7) & 1 != 0


def add(bitmap: i64, row: i64) -> None:
    c.put_u8(bitmap, row >> 3, c.u8(bitmap, row >> 3) | 1 << (row & 7))


def allowed_word(allowed: i64, rows: i64, word: i64) -> i64:
    """Returns the bits of 32 rows. A bitmap at the address 0 allows every row."""
    if allowed:
        return c.u32(allowed, word)
    return (1 << c.least(32, rows - 32 * word)) - 1


def put_packed(array: i64, i: i64, width: i64, value: i64) -> None:
    """Sets number i of a zeroed array, which must have 8 bytes to spare."""
    place = array + (i * width >> 3)
    c.put_s64(place, 0, c.s64(place, 0) | c.left(value, i * width & 7))


def packed_at(bit: i64, width: i64) -> i64:
    """Returns the number at a bit address, which is eight times a byte address plus 0 to 7."""
    return c.s64(bit >> 3, 0) >> (bit & 7) & (1 << width) - 1


def chunked_packed(table: i64, i: i64, width: i64) -> i64:
    """Returns number i of a chunked array. It may cross from one chunk to the next."""
    word, shift = i * width >> 6, i * width & 63
    value = c.right(c.s64(c.at(table, 8 * word), 0), shift)
    if shift + width > 64:
        value |= c.left(c.s64(c.at(table, 8 * word + 8), 0), 64 - shift)
    return value & (1 << width) - 1


@final
class RowSet:
    """A set of rows that lists them as u32, in the order of arrival, and is quick to clear."""

    def __init__(self) -> None:
        self.bitmap_memory = Scratch()
        self.rows_memory = Scratch()
        self.bitmap: i64 = 0
        self.rows: i64 = 0
        self.size: i64 = 0

    def reserve(self, rows: i64) -> None:
        """Empties the set, and makes room for so many rows."""
        self.clear()
        self.bitmap = self.bitmap_memory.reserve(rows >> 3)
        self.rows = self.rows_memory.reserve(4 * rows)

    def row(self, i: i64) -> i64:
        return c.u32(self.rows, i)

    def add(self, row: i64) -> bool:
        """Adds a row, and returns whether it is new."""
        bitmap = self.bitmap
        if has(bitmap, row):
            return False
        size = self.size
        add(bitmap, row)
        c.put_u32(self.rows, size, row)
        self.size = size + 1
        return True

    def clear(self) -> None:
        bitmap, rows = self.bitmap, self.rows
        for i in range(self.size):
            c.put_u8(bitmap, c.u32(rows, i) >> 3, 0)
        self.size = 0
