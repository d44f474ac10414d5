"""Counts the live rows that have a term, at a cost that does not follow the vocabulary.

Everything here holds the GIL throughout, so threads may share it.
"""

import math
from typing import Final, final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base import bits, segments
from swdb_native.base.hashing import HashTable
from swdb_native.base.sorting import sort_descending
from swdb_native.postings import directory
from swdb_native.rows.rows import row_at, size_of, term_of

_NO_LIMIT: Final = 1 << 62
_NO_STAMP: Final = -1
# A buffer of up to this many rows is counted afresh into a sorted array, which takes a quarter of a
# hash table's room. That matters to an app with thousands of small collections.
_MOST_SORTED_ROWS: Final = 128


def idf_of(records: i64, count: i64) -> float:
    """Returns BM25's inverse document frequency of a term that `count` of the records have."""
    return math.log1p((c.real(records - count) + 0.5) / (c.real(count) + 0.5))


@final
class Corrections:
    """Keeps, for each term, what must be added to the count in a segment's directory.

    A directory counts deleted rows too, so their terms are taken off. A buffer has no directory, so
    the terms of its live rows are added. The corrections follow the bitmap of live rows that they
    were last given, at the cost of the rows that differ.
    """

    def __init__(self, segment: i64) -> None:
        rows = segments.row_count(segment)
        self.stamp: i64 = _NO_STAMP
        # This has a bit for each row that the directory and the corrections count between them.
        self.counted = bytearray(int((rows + 31 >> 5) * 4))
        self.counts = HashTable(_NO_LIMIT)
        self.is_sorted = rows <= _MOST_SORTED_ROWS and not segments.directory_bytes(segment)
        self.sorted = b""  # This has an i64 `term << 32 | count` for each term, largest first.
        if segments.directory_bytes(segment):
            for word in range(rows + 31 >> 5):
                c.put_u32(c.address(self.counted), word, bits.allowed_word(0, rows, word))

    def follow(self, segment: i64, live: i64, stamp: i64) -> None:
        """`live` is a bitmap, or 0 for all rows, and `stamp` tells it from the segment's others."""
        if stamp == self.stamp:
            return
        if self.is_sorted:
            self.sorted = _sorted_counts(segment, live)
            self.stamp = stamp
            return
        self.stamp = _NO_STAMP
        counted, counts, rows = c.address(self.counted), self.counts, segments.row_count(segment)
        for word in range(rows + 31 >> 5):
            wanted = bits.allowed_word(0, rows, word) & bits.allowed_word(live, rows, word)
            changed = wanted ^ c.u32(counted, word)
            c.put_u32(counted, word, wanted)
            while changed:
                bit = c.lowest_bit(changed)
                changed &= changed - 1
                row, step = row_at(segment, 32 * word + bit), 2 * (wanted >> bit & 1) - 1
                for j in range(size_of(row)):
                    counts.put(term_of(row, j), counts.get(term_of(row, j)) + step)
        self.stamp = stamp

    def get(self, term: i64) -> i64:
        if not self.is_sorted:
            return self.counts.get(term)
        low: i64 = 0
        high: i64 = len(self.sorted) >> 3
        pairs = c.address(self.sorted)
        while low < high:
            middle = (low + high) >> 1
            pair = c.s64(pairs, middle)
            if pair >> 32 == term:
                return pair & bits.LOW_32
            if pair >> 32 > term:
                low = middle + 1
            else:
                high = middle
        return 0


def _sorted_counts(segment: i64, live: i64) -> bytes:
    size: i64 = 0
    for i in range(segments.row_count(segment)):
        size += size_of(row_at(segment, i))
    memory = bytearray(int(16 * size + 8))
    terms = c.address(memory)
    size = 0
    for i in range(segments.row_count(segment)):
        row = row_at(segment, i)
        for j in range(size_of(row) * i64(not live or bits.has(live, i))):
            c.put_s64(terms, size, term_of(row, j))
            size += 1
    sort_descending(terms, size, terms + 8 * size)
    distinct: i64 = 0
    for i in range(size):
        term = c.s64(terms, i)
        if not distinct or c.s64(terms, distinct - 1) >> 32 != term:
            c.put_s64(terms, distinct, term << 32)
            distinct += 1
        c.put_s64(terms, distinct - 1, c.s64(terms, distinct - 1) + 1)
    return bytes(memory[: 8 * distinct])


@final
class Frequencies:
    """The document frequencies in one state of a collection."""

    def __init__(self, records: i64, vocabulary: i64, owner: object) -> None:
        """`owner` keeps alive the segments and the bitmaps that are added."""
        self.records = records
        self.vocabulary = vocabulary
        self.owner = owner
        self.indexed: list[int] = []
        self.corrected: list[tuple[Corrections, int, int, int]] = []

    def add_directory(self, segment: i64) -> None:
        self.indexed.append(segment)

    def add_corrections(self, kept: Corrections, segment: i64, live: i64, stamp: i64) -> None:
        self.corrected.append((kept, segment, live, stamp))

    def count(self, term: i64) -> i64:
        """Returns the number of live rows with this term, which is 0 for an unknown term."""
        total: i64 = 0
        if 0 <= term < self.vocabulary:
            for segment in self.indexed:
                total += directory.frequency(segment, term)
            for corrections, segment, live, stamp in self.corrected:
                corrections.follow(segment, live, stamp)
                total += corrections.get(term)
        return total

    def idf(self, term: i64) -> float:
        return idf_of(self.records, self.count(term))

    def apply_idf(self, terms: i64, weights: i64, size: i64) -> None:
        """Multiplies each f64 weight by the inverse document frequency of its i64 term."""
        for segment in self.indexed:
            for i in range(size):
                directory.prefetch_term(segment, c.most(0, c.s64(terms, i)))
        for i in range(size):
            c.put_f64(weights, i, c.f64(weights, i) * self.idf(c.s64(terms, i)))
