"""Adds up a query's impact lists, a window of rows at a time, in scores that fit the L2 cache."""

from typing import Final, final

from mypy_extensions import i64

from swdb_native import directory, layout
from swdb_native import kernels as c
from swdb_native.impacts import level_weight
from swdb_native.layout import GROUP_BYTES, SPAN_OFFSET, SPAN_SHIFT, WINDOW_ROWS
from swdb_native.memory import Scratch
from swdb_native.query import Query

# Scores are 15-bit integers, and rounding up adds one for each term.
MOST_TERMS: Final = 16_000
_TOP_SCORE: Final = 32_766
# A long list is cut sooner than a short one, by this power of its length over the usual one: its
# light postings are many, and tell rows apart less.
_LENGTH_POWER: Final = 0.35
_USUAL_SHARE: Final = 0.2
_ONE: Final = 0x3F800000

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
    """With no cut, and nothing `missing`, a row's score times `unit` bounds its inner product."""

    def __init__(self, query: Query) -> None:
        self.query = query
        self.scores_memory = Scratch()
        self.lists_memory = Scratch()
        self.scores = self.scores_memory.reserve(2 * (WINDOW_ROWS + 128))
        self.lists: i64 = 0
        self.count: i64 = 0
        self.segment: i64 = 0
        self.unit = 0.0
        self.norm = 0.0  # The Euclidean norm of the most that each list adds.
        self.missing = 0.0  # That of the most that its pruned postings would have added.
        self.groups: i64 = 0  # How many have been added, ever.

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
        total, squares, missing = 0.0, 0.0, 0.0
        for i in range(self.count):
            opened = self.lists + _LIST_BYTES * i
            piece = c.s64(opened, _FIRST)
            top = level_weight(c.u16(piece, layout.PIECE_TOP)) * c.f64(opened, _FACTOR)
            total += top
            squares += top * top
            pruned = level_weight(c.u16(piece, layout.PIECE_PRUNED)) * c.f64(opened, _FACTOR)
            missing += pruned * pruned
        self.unit = c.ratio(total, c.real(_TOP_SCORE - self.count))
        self.norm, self.missing = c.root(squares), c.root(missing)

    def rewind(self, cut: float) -> None:
        """Postings that add less than about `cut` to a score will be left out."""
        for i in range(self.count):
            opened = self.lists + _LIST_BYTES * i
            piece, lowest = c.s64(opened, _FIRST), c.float_bits(cut * c.f64(opened, _CUT)) >> 16
            c.put_s64(opened, _LOWEST, lowest)
            c.put_s64(opened, _NEXT, piece * c.is_less(lowest, c.u16(piece, layout.PIECE_TOP)))

    def add_window(self, window: i64) -> i64:
        """Returns the number of scores, or 0 if there is no posting.

        Windows must come in order, and each one's scores be cleared before the next.
        """
        impacts = c.s64(self.segment, layout.SEGMENT_IMPACTS)
        rows = c.s64(self.segment, layout.SEGMENT_ROWS) - window * WINDOW_ROWS
        size: i64 = 0
        for i in range(self.count):
            opened = self.lists + _LIST_BYTES * i
            piece = c.s64(opened, _NEXT)
            if piece and c.u16(piece, layout.PIECE_WINDOW) == window:
                size = c.least(rows, WINDOW_ROWS)
                following = c.s64(piece, layout.PIECE_NEXT)
                if following:
                    following = c.at(impacts, following)
                    for line in range(i64(4)):
                        c.prefetch(following + 64 * line)
                c.put_s64(opened, _NEXT, following)
                self.groups += c.add_groups(
                    piece + GROUP_BYTES,
                    c.u16(piece, layout.PIECE_GROUPS),
                    c.s64(opened, _LOWEST),
                    c.ratio(c.f64(opened, _FACTOR), self.unit),
                    self.scores,
                )
        return size

    def in_units(self, score: float) -> i64:
        """The least that a row must have to reach this score. Any row with a posting has 1."""
        if score >= _TOP_SCORE * self.unit * 1.00001:
            return 1 << 15
        if score <= self.unit:
            return 1
        return c.most(1, c.whole(c.ratio(score, self.unit) * 0.999999))
