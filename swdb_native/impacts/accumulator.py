"""Adds up a query's impact lists, a window of rows at a time, and finds the rows that do well."""

from typing import Final, final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base import layout
from swdb_native.base.layout import GROUP_BYTES, LOW_32, SPAN_OFFSET, SPAN_SHIFT, WINDOW_ROWS
from swdb_native.base.memory import Scratch, prefetch_range
from swdb_native.impacts.lists import level_weight
from swdb_native.postings import directory
from swdb_native.scoring.query import Query

# A long list is cut sooner than a short one, by this power of its length over the usual one: its
# light postings are many, and tell rows apart less.
_LENGTH_POWER: Final = 0.35
_USUAL_SHARE: Final = 0.2
_ONE: Final = 0x3F800000
# A little over 256, for what rounding may have cost the levels.
_UNITS: Final = 256.001
_TINY: Final = 1e-200
_BYTES_AHEAD: Final = 256

# An open list, as i64: its first piece and its next, and the lowest level to add; as f64: what a
# level of 1 adds to a score, and the level at which a cut of 1 falls.
_LIST_BYTES: Final = 40
_FIRST: Final = 0
_NEXT: Final = 1
_LOWEST: Final = 2
_FACTOR: Final = 3
_CUT: Final = 4


@final
class Accumulator:
    """Sums are in 256ths of a threshold, so a row reaches that when its low byte overflows.

    With no cut, and nothing `missing`, a row's sum is an upper bound of its inner product.
    """

    def __init__(self, query: Query) -> None:
        self.query = query
        self.sums_memory = Scratch()
        self.lists_memory = Scratch()
        self.sums = self.sums_memory.reserve(layout.SUMS_BYTES + 8 * 65536)
        self.found = self.sums + layout.SUMS_BYTES  # As i64 `sum << 32 | row`.
        self.lists: i64 = 0
        self.count: i64 = 0
        self.segment: i64 = 0
        self.norm = 0.0  # The Euclidean norm of the most that each list adds.
        self.missing = 0.0  # That of the most that its pruned postings would have added.
        # How many groups have been added, and how many sums cleared, ever.
        self.groups: i64 = 0
        self.cleared: i64 = 0

    def reserve(self, terms: i64) -> None:
        self.lists = self.lists_memory.reserve(_LIST_BYTES * terms)

    def open(self, segment: i64, terms: i64, flip: i64) -> None:
        """Finds the lists of the heaviest terms that add to a score, or with `flip`, take away."""
        query, impacts = self.query, c.s64(segment, layout.SEGMENT_IMPACTS)
        rows = c.real(c.s64(segment, layout.SEGMENT_ROWS))
        self.segment = segment
        self.count = 0
        for i in range(terms):
            directory.prefetch(segment, query.key(i) ^ flip)
        for i in range(terms):
            span = directory.impacts_of(segment, query.key(i) ^ flip)
            if span:
                opened = self.lists + _LIST_BYTES * self.count
                self.count += 1
                c.put_s64(opened, _FIRST, c.at(impacts, span & SPAN_OFFSET))
                c.prefetch(c.s64(opened, _FIRST))
                factor = query.magnitude(i) * c.f64(segment, layout.SEGMENT_LARGEST)
                length = c.ratio(c.real(span >> SPAN_SHIFT), _USUAL_SHARE * rows)
                # A float's bits are close to its logarithm, so a power is cheap in them.
                bits = c.whole(c.real(c.float_bits(length) - _ONE) * _LENGTH_POWER) + _ONE
                c.put_f64(opened, _FACTOR, factor)
                c.put_f64(opened, _CUT, c.ratio(c.bits_float(bits), factor))
        self.survey()

    def survey(self) -> None:
        squares, missing = 0.0, 0.0
        for i in range(self.count):
            opened = self.lists + _LIST_BYTES * i
            piece = c.s64(opened, _FIRST)
            top = level_weight(c.u16(piece, layout.PIECE_TOP)) * c.f64(opened, _FACTOR)
            squares += top * top
            pruned = level_weight(c.u16(piece, layout.PIECE_PRUNED)) * c.f64(opened, _FACTOR)
            missing += pruned * pruned
        self.norm, self.missing = c.root(squares), c.root(missing)

    def rewind(self, cut: float) -> None:
        """Postings that add less than about `cut` to a score will be left out."""
        for i in range(self.count):
            opened = self.lists + _LIST_BYTES * i
            piece, lowest = c.s64(opened, _FIRST), c.float_bits(cut * c.f64(opened, _CUT)) >> 16
            c.put_s64(opened, _LOWEST, lowest)
            c.put_s64(opened, _NEXT, piece * c.is_less(lowest, c.u16(piece, layout.PIECE_TOP)))

    def add_window(self, window: i64, threshold: float) -> i64:
        """Lists in `found` the rows that reach the threshold, or for 0 have any posting.

        Returns how many. Windows must come in order, though one may be added again.
        """
        impacts = c.s64(self.segment, layout.SEGMENT_IMPACTS)
        per_unit = c.ratio(_UNITS, threshold + _TINY)
        before = self.groups
        for i in range(self.count):
            opened = self.lists + _LIST_BYTES * i
            piece = c.s64(opened, _NEXT)
            if piece and c.u16(piece, layout.PIECE_WINDOW) < window:
                piece = _following(impacts, piece)
                c.put_s64(opened, _NEXT, piece)
            if piece and c.u16(piece, layout.PIECE_WINDOW) == window:
                following = _following(impacts, piece)
                prefetch_range(following, _BYTES_AHEAD * c.is_less(0, following))
                self.groups += c.add_groups(
                    piece + GROUP_BYTES,
                    c.u16(piece, layout.PIECE_GROUPS),
                    c.s64(opened, _LOWEST),
                    c.f64(opened, _FACTOR) * per_unit,
                    self.sums,
                )
        if self.groups == before:
            return 0
        return self.collect(window * WINDOW_ROWS)

    def collect(self, first: i64) -> i64:
        """Leaves the sums at zero."""
        sums, found = self.sums, self.found
        size = c.least(WINDOW_ROWS, c.s64(self.segment, layout.SEGMENT_ROWS) - first)
        count: i64 = 0
        for i in range(c.s64(sums + layout.SUMS_COUNT, 0)):
            row = c.u16(sums + layout.SUMS_CARRIED, i)
            total = c.least(c.u32(sums + layout.SUMS_HIGH, row) << 8 | c.u8(sums, row), LOW_32 >> 1)
            c.put_u32(sums + layout.SUMS_HIGH, row, 0)
            c.put_s64(found, count, total << 32 | first + row)
            count += c.is_less(row, size)
        c.put_s64(sums + layout.SUMS_COUNT, 0, 0)
        c.fill(sums, 0, size)
        self.cleared += size
        return count


def _following(impacts: i64, piece: i64) -> i64:
    offset = c.s64(piece, layout.PIECE_NEXT)
    return c.at(impacts, offset) * c.is_less(0, offset)


def heaviest_weights(segment: i64, keys: object, count: i64, weights: object) -> None:
    """For each i64 list key, about the f64 magnitude of its heaviest posting, or zero."""
    given, out = c.address(keys), c.address(weights)
    for i in range(count):
        span, weight = directory.impacts_of(segment, c.s64(given, i)), 0.0
        if span:
            piece = c.at(c.s64(segment, layout.SEGMENT_IMPACTS), span & SPAN_OFFSET)
            weight = level_weight(c.u16(piece, layout.PIECE_TOP))
        c.put_f64(out, i, weight * c.f64(segment, layout.SEGMENT_LARGEST))
