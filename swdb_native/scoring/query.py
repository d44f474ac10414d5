"""A query, with its terms sorted by weight and entered in the kernels' look-up tables."""

from typing import Final, final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base.bits import LOW_32
from swdb_native.base.memory import Scratch
from swdb_native.base.sorting import sort_descending
from swdb_native.plans.shapes import shape_of
from swdb_native.postings.keys import list_key
from swdb_native.rows.rows import size_of, term_of
from swdb_native.scoring import lookup

# The heaviest term's code has this weight, which is the largest i16.
_TOP_LEVEL: Final = 32767.0
# Past so many terms, a query scores sketches without those that weigh less than this share of its
# heaviest. That makes estimates a little rougher, but the codes are then faster to look up.
_FEWEST_CODES: Final = 24
_NEGLIGIBLE_SHARE: Final = 0.08


@final
class Query:
    """Call `add` for each term, then `prepare`, and `clear` once the search is over.

    Estimates are measured in units of the query's largest weight times the collection's largest
    weight, so that they fit a float32 at any scale.
    """

    def __init__(self) -> None:
        self.tables_memory = Scratch()
        self.weights_memory = Scratch()
        self.keys_memory = Scratch()
        self.tables = self.tables_memory.reserve(lookup.TABLES_BYTES)
        self.weights: i64 = 0  # This has an f64 for every term of the vocabulary.
        self.keys: i64 = 0  # This has the i64 `float32 bits of the share << 32 | term` for each.
        self.size: i64 = 0
        self.largest = 0.0
        self.unit = 0.0  # A score times this is in the units of estimates.

    def reserve(self, size: i64, vocabulary: i64, largest: float) -> None:
        """Makes room. `largest` is the largest weight of the rows to be searched."""
        self.weights = self.weights_memory.reserve(8 * vocabulary)
        self.keys = self.keys_memory.reserve(16 * size)
        self.largest = largest

    def add(self, term: i64, weight: float) -> None:
        """Adds a new term, whose weight must be finite and not zero."""
        c.put_f64(self.weights, term, weight)
        c.put_s64(self.keys, self.size, term)
        self.size += 1

    def term(self, i: i64) -> i64:
        """Returns term i. After `prepare`, the terms come heaviest first."""
        return c.s64(self.keys, i) & LOW_32

    def share(self, i: i64) -> float:
        """Returns the magnitude of weight i, as a share of the heaviest."""
        return c.bits_float(c.s64(self.keys, i) >> 32)

    def magnitude(self, i: i64) -> float:
        return abs(c.f64(self.weights, self.term(i)))

    def key(self, i: i64) -> i64:
        """Returns the key of the list of term i whose postings raise a score."""
        return list_key(self.term(i), c.f64(self.weights, self.term(i)))

    def shape(self) -> i64:
        total, squares = 0.0, 0.0
        for i in range(self.size):
            total += self.share(i)
            squares += self.share(i) * self.share(i)
        return shape_of(total, squares)

    def prepare(self) -> None:
        keys, tables, size = self.keys, self.tables, self.size
        heaviest = 0.0
        for i in range(size):
            if self.magnitude(i) > heaviest:
                heaviest = self.magnitude(i)
        factor = c.ratio(1.0, _TOP_LEVEL * 255 * self.largest)
        self.unit = c.ratio(1.0, heaviest * self.largest)
        lookup.start(tables, self.weights, factor, self.unit)
        for i in range(size):
            term = self.term(i)
            share = c.ratio(abs(c.f64(self.weights, term)), heaviest)
            c.put_s64(keys, i, c.float_bits(share) << 32 | term)
            lookup.add_term(tables, term)
        spare = keys + 8 * size
        sort_descending(keys, size, spare)
        lookup.finish(tables, spare, self.add_codes(spare))

    def add_codes(self, codes: i64) -> i64:
        """Enters the codes with which sketches are scored, lists them as u16, and counts them."""
        count: i64 = 0
        for i in range(self.size):
            if count >= _FEWEST_CODES and self.share(i) < _NEGLIGIBLE_SHARE:
                break
            level = c.most(1, c.whole(self.share(i) * _TOP_LEVEL + 0.5))
            code = self.term(i) & 0xFFFF
            if lookup.add_code(self.tables, code, level * (1 - 2 * (self.key(i) & 1))):
                c.put_u16(codes, count, code)
                count += 1
        return count

    def shares_term(self, row: i64) -> bool:
        i: i64 = 0
        while i < size_of(row) and c.f64(self.weights, term_of(row, i)) == 0:
            i += 1
        return i < size_of(row)

    def clear(self) -> None:
        for i in range(self.size):
            term = self.term(i)
            c.put_f64(self.weights, term, 0.0)
            lookup.remove_term(self.tables, term)
        self.size = 0
