"""Scores rows exactly. Every method of search ends here."""

from typing import Final, final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base import bits, segments
from swdb_native.base.chunked import element, piece_at, span_size
from swdb_native.base.memory import Scratch, prefetch_range
from swdb_native.plans import steps
from swdb_native.plans.plan import step_of
from swdb_native.rows.rows import serial_of, verified_row
from swdb_native.scoring.bm25 import Weighting
from swdb_native.scoring.mix import Mix
from swdb_native.scoring.query import Query
from swdb_native.scoring.top import Top

# While one row is scored, this many others are being fetched, up to this many bytes of each. More
# hides more of the wait for memory, until the processor starts to drop prefetches.
_ROWS_AHEAD: Final = 6
_BYTES_AHEAD: Final = 1280
_BATCH: Final = 128


@final
class Scorer:
    """Add rows to `taken`, and `flush` scores the new ones. No row is scored twice."""

    def __init__(self, query: Query, top: Top) -> None:
        self.query = query
        self.top = top
        self.weighting = Weighting(())
        self.mix = Mix()
        self.taken = bits.RowSet()  # This has the rows' numbers in the plan.
        self.memory = Scratch()
        self.batch: i64 = 0
        self.scores: i64 = 0  # This has an f32 for each row in `taken`, in the units of estimates.
        self.scored: i64 = 0
        self.numbering: i64 = 0
        self.is_guarded = False  # Whether pages must be verified as they are read.
        self.lines: i64 = 0  # This counts the cache lines that all searches have read here.

    def reserve(self, numbers: i64, numbering: i64, is_guarded: bool) -> None:
        self.taken.reserve(numbers)
        self.batch = self.memory.reserve(16 * _BATCH + 4 * numbers)
        self.scores = self.batch + 16 * _BATCH
        self.numbering = numbering
        self.is_guarded = is_guarded

    def clear(self) -> None:
        self.taken.clear()
        self.top.clear()
        self.scored = 0

    def flush(self) -> None:
        while self.scored < self.taken.size:
            count = c.least(_BATCH, self.taken.size - self.scored)
            self.score_batch(self.scored, count)
            self.scored += count

    def score_batch(self, first: i64, count: i64) -> None:
        """Each loop that touches new pages is tight, so that the waits overlap."""
        numbers, numbering, batch = self.taken.rows + 4 * first, self.numbering, self.batch
        mix = self.mix
        for i in range(count * i64(self.is_guarded)):
            step = step_of(numbering, c.u32(numbers, i))
            if not verified_row(steps.segment(step), c.u32(numbers, i) - steps.first_number(step)):
                return
        for i in range(count):
            step = step_of(numbering, c.u32(numbers, i))
            segment, row = steps.segment(step), c.u32(numbers, i) - steps.first_number(step)
            span = element(segments.row_spans(segment), row)
            c.put_s64(batch, 2 * i, segments.row_data(segment))
            c.put_s64(batch, 2 * i + 1, span)
        for i in range(count):
            c.put_s64(batch, 2 * i, piece_at(c.s64(batch, 2 * i), c.s64(batch, 2 * i + 1)))
            c.prefetch(c.s64(batch, 2 * i))
        for i in range(count + _ROWS_AHEAD):
            if i < count:
                size = span_size(c.s64(batch, 2 * i + 1))
                ahead = mix.bytes_ahead(size) if mix.is_used else c.least(size, _BYTES_AHEAD)
                prefetch_range(c.s64(batch, 2 * i), ahead)
                self.lines += (size >> 6) + 2
            if i >= _ROWS_AHEAD:
                self.score(first + i - _ROWS_AHEAD, c.s64(batch, 2 * (i - _ROWS_AHEAD)))

    def score(self, i: i64, address: i64) -> None:
        if not self.query.size:
            score = 0.0
        elif self.weighting.is_used:
            score = self.weighting.score(self.query, address)
        else:
            score = c.score_row(self.query.tables, address)
        c.put_f32(self.scores, i, score * self.query.unit)
        is_match = score != 0
        if self.mix.is_used:
            if not self.mix.may_reach(self.taken.row(i), score, self.top.floor):
                return
            is_match = is_match or self.mix.has_dense(address)
            score = self.mix.score(address, score)
        if score >= self.top.floor and (is_match or self.query.shares_term(address)):
            self.top.offer(score, serial_of(address), address, self.taken.row(i))

    def scan(self, step: i64) -> None:
        """Scores every row that a step allows."""
        rows, first = segments.row_count(steps.segment(step)), steps.first_number(step)
        for i in range((rows + 31) >> 5):
            word = bits.allowed_word(steps.allowed(step), rows, i)
            while word:
                self.taken.add(first + 32 * i + c.lowest_bit(word))
                word &= word - 1
            if self.taken.size - self.scored >= _BATCH:
                self.flush()
        self.flush()
