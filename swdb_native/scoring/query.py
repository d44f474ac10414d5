"""A query, and the tables in which the kernels look its terms up."""

from typing import Final, final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base import bits, layout
from swdb_native.base.layout import LOW_32, NO_CODE
from swdb_native.base.memory import Scratch
from swdb_native.base.sorting import sort_descending
from swdb_native.postings.directory import list_key
from swdb_native.rows.rows import size_of, term_of
from swdb_native.wave.sketches import code_of

_TOP_LEVEL: Final = 32767.0
# Past this many codes, the cuckoo table of 128 slots would seldom hold them.
_MOST_IN_REGISTERS: Final = 56
# To stay within that, sketches are scored without terms under this share of the heaviest.
_NEGLIGIBLE_SHARE: Final = 0.08
_CUCKOO_ATTEMPTS: Final = 6
_PORTABLE: Final = 0
_AVX512: Final = 2


@final
class Query:
    """Filled by `add`, made ready by `prepare`, and emptied by `clear`.

    Estimates are in units of the query's largest weight times the collection's, so that they fit a
    float32 at any scale.
    """

    def __init__(self) -> None:
        self.tables_memory = Scratch()
        self.weights_memory = Scratch()
        self.keys_memory = Scratch()
        self.tables = self.tables_memory.reserve(layout.TABLES_BYTES)
        self.weights: i64 = 0  # An f64 for every term of the vocabulary.
        self.keys: i64 = 0
        self.size: i64 = 0
        self.heaviest = 0.0
        self.largest = 0.0
        self.signed = False

    def reserve(self, size: i64, vocabulary: i64, largest: float, signed: bool) -> None:
        """`largest` and `signed` describe the weights of the rows to be searched."""
        self.weights = self.weights_memory.reserve(8 * vocabulary)
        self.keys = self.keys_memory.reserve(16 * size)
        self.largest = largest
        self.signed = signed
        c.put_s64(self.tables + layout.TABLES_WEIGHTS, 0, self.weights)

    def add(self, term: i64, weight: float) -> None:
        """Adds a new term, whose weight is finite and not zero."""
        c.put_f64(self.weights, term, weight)
        c.put_s64(self.keys, self.size, term)
        self.size += 1

    def term(self, i: i64) -> i64:
        """After `prepare`, the terms come heaviest first."""
        return c.s64(self.keys, i) & LOW_32

    def share(self, i: i64) -> float:
        """The magnitude of a weight, as a share of the heaviest."""
        return c.bits_float(c.s64(self.keys, i) >> 32)

    def shape(self) -> i64:
        total, squares = 0.0, 0.0
        for i in range(self.size):
            total += self.share(i)
            squares += self.share(i) * self.share(i)
        if total * total < layout.EXPANDED_FROM * squares:
            return layout.KEYWORDS
        if total * total < layout.DOCUMENT_FROM * squares:
            return layout.EXPANDED
        return layout.DOCUMENT

    def magnitude(self, i: i64) -> float:
        return abs(c.f64(self.weights, self.term(i)))

    def key(self, i: i64) -> i64:
        """The key of the list whose postings add to a score."""
        return list_key(self.term(i), c.f64(self.weights, self.term(i)))

    def prepare(self) -> None:
        keys, tables, size = self.keys, self.tables, self.size
        heaviest = 0.0
        for i in range(size):
            if abs(c.f64(self.weights, self.term(i))) > heaviest:
                heaviest = abs(c.f64(self.weights, self.term(i)))
        self.heaviest = heaviest
        c.fill(tables + layout.TABLES_BLOOM, 0, layout.TABLES_WEIGHTS - layout.TABLES_BLOOM)
        for i in range(size):
            term = self.term(i)
            share = c.ratio(abs(c.f64(self.weights, term)), heaviest)
            c.put_s64(keys, i, c.float_bits(share) << 32 | term)
            c.put_u8(tables + layout.TABLES_MEMBERS, term & 0xFFFF, 1)
            bits.add(tables + layout.TABLES_BLOOM, 16 * (term & 63) + (term >> 6 & 15))
            bits.add(tables + layout.TABLES_BLOOM + 128, 16 * (term >> 6 & 63) + (term >> 12 & 15))
            bits.add(tables + layout.TABLES_LOW_BITS, 8 * (term & 15) + (term >> 4 & 7))
            bits.add(tables + layout.TABLES_HIGH_BITS, 8 * (term >> 7 & 15) + (term >> 11 & 7))
        sort_descending(keys, size, keys + 8 * size)
        self.prepare_codes(keys + 8 * size)

    def prepare_codes(self, codes: i64) -> None:
        """Makes the tables for sketches. `codes` is room for two u16 a term."""
        table = self.tables + layout.TABLES_CODE_WEIGHTS
        count: i64 = 0
        for i in range(self.size):
            if count >= _MOST_IN_REGISTERS and self.share(i) < _NEGLIGIBLE_SHARE:
                break
            level = c.most(1, c.whole(self.share(i) * _TOP_LEVEL + 0.5))
            for flip in range(i64(2)):
                key = self.key(i) ^ flip
                # Where no row has negative weights, their codes are left to other terms.
                if (self.signed or key & 1 == 0) and not c.s16(table, code_of(key)):
                    c.put_s16(table, code_of(key), level * (1 - 2 * flip))
                    c.put_u16(codes, count, code_of(key))
                    count += 1
        factor = c.ratio(1.0, _TOP_LEVEL * 255 * self.largest)
        c.put_f64(self.tables + layout.TABLES_FACTOR, 0, factor)
        c.put_s64(self.tables + layout.TABLES_MULTIPLIER, 0, 0)
        c.put_s64(self.tables + layout.TABLES_LAYERS, 0, 0)
        if c.current_set() == _AVX512 and count <= _MOST_IN_REGISTERS:
            for attempt in range(i64(_CUCKOO_ATTEMPTS)):
                if self.fill_cuckoo(codes, count, 40503 + 9026 * attempt & 0xFFFF):
                    return
        if c.current_set() != _PORTABLE:
            c.put_s64(self.tables + layout.TABLES_LAYERS, 0, self.fill_shuffles(codes, count))

    def fill_shuffles(self, codes: i64, count: i64) -> i64:
        """Returns how many layers the codes take, or 0 if there are too few."""
        loads, shuffles = self.tables + layout.TABLES_LOADS, self.tables + layout.TABLES_SHUFFLES
        c.fill(loads, 0, layout.TABLES_MEMBERS - layout.TABLES_LOADS)
        layers: i64 = 0
        for i in range(count):
            code = c.u16(codes, i)
            layer, weight = (
                c.u8(loads, code & 15),
                c.s16(self.tables + layout.TABLES_CODE_WEIGHTS, code),
            )
            if layer == layout.MOST_LAYERS:
                return 0
            c.put_u8(loads, code & 15, layer + 1)
            layers = c.most(layers, layer + 1)
            for j in range(i64(4)):
                c.put_u8(shuffles + 64 * layer + 16 * j, code & 15, (weight << 16 | code) >> 8 * j)
        return layers

    def fill_cuckoo(self, codes: i64, count: i64, multiplier: i64) -> bool:
        keys, weights = self.tables + layout.TABLES_KEYS, self.tables + layout.TABLES_KEY_WEIGHTS
        c.fill(keys, 0xFF, 256)
        c.fill(weights, 0, 256)
        for i in range(count):
            code = c.u16(codes, i)
            moves: i64 = 0
            while code != NO_CODE:
                if moves == 32:
                    return False
                slot = code & 63
                if moves & 1:
                    slot = 64 + ((code * multiplier & 0xFFFF) >> 10)
                evicted = c.u16(keys, slot)
                c.put_u16(keys, slot, code)
                c.put_s16(weights, slot, c.s16(self.tables + layout.TABLES_CODE_WEIGHTS, code))
                code = evicted
                moves += 1
        c.put_s64(self.tables + layout.TABLES_MULTIPLIER, 0, multiplier)
        return True

    def shares_term(self, row: i64) -> bool:
        i: i64 = 0
        while i < size_of(row) and c.f64(self.weights, term_of(row, i)) == 0:
            i += 1
        return i < size_of(row)

    def clear(self) -> None:
        for i in range(self.size):
            term = self.term(i)
            c.put_f64(self.weights, term, 0.0)
            c.put_u8(self.tables + layout.TABLES_MEMBERS, term & 0xFFFF, 0)
            c.put_s16(self.tables + layout.TABLES_CODE_WEIGHTS, code_of(2 * term), 0)
            c.put_s16(self.tables + layout.TABLES_CODE_WEIGHTS, code_of(2 * term + 1), 0)
        self.size = 0
