"""Counts the rows that have given terms, at a cost that does not follow the vocabulary."""

from typing import Final, final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base import bits
from swdb_native.base.hashing import HashTable
from swdb_native.rows.rows import row_at, size_of, term_of

_NO_LIMIT: Final = 1 << 62
# Most of a row's terms are ruled out by their low bits, before the table is consulted.
_SIEVE_BITS: Final = 1 << 14


def count_by_scan(
    segment: i64, rows: i64, live: i64, terms: object, count: i64, frequencies: object
) -> None:
    """Adds to each i64 term's i64 frequency the rows in the bitmap `live` (0 for all) with it."""
    given, out, found = c.address(terms), c.address(frequencies), HashTable(_NO_LIMIT)
    memory = bytearray(_SIEVE_BITS >> 3)
    sieve = c.address(memory)
    for i in range(count):
        bits.add(sieve, c.s64(given, i) & _SIEVE_BITS - 1)
        found.put(c.s64(given, i), 1)
    for number in range(rows):
        if not live or bits.has(live, number):
            row = row_at(segment, number)
            for j in range(size_of(row)):
                term = term_of(row, j)
                if bits.has(sieve, term & _SIEVE_BITS - 1) and found.get(term):
                    found.put(term, found.get(term) + 1)
    for i in range(count):
        c.put_s64(out, i, c.s64(out, i) + found.get(c.s64(given, i)) - 1)
    memory.clear()  # mypyc frees a local after its last use, so this must come last.


@final
class DeletedTerms:
    """Keeps, for each term, how many of a segment's deleted rows have it.

    It follows the bitmap that it was last asked about, at the cost of the rows that differ.
    Each call holds the GIL throughout, so threads may share it.
    """

    def __init__(self, rows: i64) -> None:
        self.rows = rows
        self.stamp: i64 = 0
        self.counted = bytearray(int((rows + 31 >> 5) * 4))  # A bit for each deleted row.
        self.counts = HashTable(_NO_LIMIT)

    def subtract(
        self, segment: i64, live: i64, stamp: i64, terms: object, count: i64, frequencies: object
    ) -> None:
        """Takes the deleted rows off each i64 term's i64 frequency. `stamp` names the bitmap."""
        if stamp != self.stamp:
            self.stamp = 0
            self.follow(segment, live)
            self.stamp = stamp
        given, out = c.address(terms), c.address(frequencies)
        for i in range(count):
            c.put_s64(out, i, c.s64(out, i) - self.counts.get(c.s64(given, i)))

    def follow(self, segment: i64, live: i64) -> None:
        counted, counts = c.address(self.counted), self.counts
        for word in range(self.rows + 31 >> 5):
            deleted = bits.allowed_word(0, self.rows, word) & ~c.u32(live, word)
            changed = deleted ^ c.u32(counted, word)
            c.put_u32(counted, word, deleted)
            while changed:
                bit = c.lowest_bit(changed)
                changed &= changed - 1
                row, step = row_at(segment, 32 * word + bit), 2 * (deleted >> bit & 1) - 1
                for j in range(size_of(row)):
                    counts.put(term_of(row, j), counts.get(term_of(row, j)) + step)
