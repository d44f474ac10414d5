"""BM25's weights for rows that store how often each term occurs.

A row's *length* is the sum of its counts. A count n in a row of length l has the weight

    (k1 + 1) n / (n + k1 (1 - b + b l / mean length))

which is computed whenever the row is scored. No stored row therefore depends on another.
"""

from typing import Final, final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base import segments
from swdb_native.base.bits import LOW_32
from swdb_native.rows.rows import low_term_of, row_at, size_of, term_of, weight_of
from swdb_native.scoring.lookup import may_have_term
from swdb_native.scoring.query import Query

# With this limit, the lengths of all a collection's rows add up to a 64-bit number.
_LONGEST: Final = 1e9


def length_of(row: i64) -> i64:
    """Returns a row's length as a whole number, so that a running total of lengths is exact."""
    size = size_of(row)
    total = 0.0
    for i in range(size):
        count = abs(weight_of(row, i))
        # Counts are sorted, and most of them are 1.
        if count == 1 and abs(weight_of(row, size - 1)) == 1:
            total += c.real(size - i)
            break
        total += count
    return c.whole((total if total < _LONGEST else _LONGEST) + 0.5)


def total_length(addresses: object, count: i64) -> int:
    """Returns the sum of the lengths of the rows at these i64 addresses."""
    given = c.address(addresses)
    total: i64 = 0
    for i in range(count):
        total += length_of(c.s64(given, i))
    return total


@final
class Weighting:
    """Holds k1, b and a mean length. Each thread needs its own."""

    def __init__(self, parameters: tuple[float, ...]) -> None:
        self.is_used = False
        self.limit = 0.0  # No weight is above this.
        self.base = 0.0
        self.slope = 0.0
        self.use(parameters)

    def use(self, parameters: tuple[float, ...]) -> None:
        """Takes k1, b and the mean length, or an empty tuple for rows that store their weights."""
        self.is_used = len(parameters) > 0
        if self.is_used:
            k1, b, mean = parameters
            self.limit, self.base, self.slope = k1 + 1, k1 * (1 - b), k1 * b / mean

    def weight(self, count: float, length: i64) -> float:
        return c.ratio(self.limit * count, abs(count) + self.base + self.slope * c.real(length))

    def score(self, query: Query, row: i64) -> float:
        """Returns the inner product of a query and a row's weights."""
        tables, weights, length = query.tables, query.weights, length_of(row)
        total = 0.0
        for i in range(size_of(row)):
            if may_have_term(tables, low_term_of(row, i)):
                total += c.f64(weights, term_of(row, i)) * self.weight(weight_of(row, i), length)
        return total

    def weigh(self, segment: i64, postings: object, count: i64) -> None:
        """Replaces the count in each of a segment's i64 postings by its weight, rounded up."""
        rows, data = segments.row_count(segment), c.address(postings)
        memory = bytearray(int(4 * rows + 4))
        lengths = c.address(memory)
        c.release_gil()
        for i in range(rows):
            c.put_u32(lengths, i, length_of(row_at(segment, i)))
        for i in range(count):
            row = c.s64(data, i) & LOW_32
            weight = self.weight(c.bits_float(c.s64(data, i) >> 32), c.u32(lengths, row))
            c.put_s64(data, i, c.float_bits(weight) + 1 << 32 | row)
        c.acquire_gil()
        memory.clear()  # mypyc frees a local after its last use, so this must come last.
