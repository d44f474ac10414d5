"""Exact scoring of a segment's rows, which every way of searching ends in."""

from typing import Final, final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base import bits, layout
from swdb_native.base.layout import SPAN_OFFSET, SPAN_SHIFT
from swdb_native.base.memory import Scratch, element, prefetch_range
from swdb_native.rows.rows import serial_of
from swdb_native.scoring.query import Query
from swdb_native.scoring.top import Top

# How many rows are being fetched while one is scored, and how much of each.
_ROWS_AHEAD: Final = 6
_BYTES_AHEAD: Final = 1280
_BATCH: Final = 128


@final
class Scorer:
    """Rows wait in `add`, and `flush` scores them. No row is scored twice."""

    def __init__(self, query: Query, top: Top) -> None:
        self.query = query
        self.top = top
        self.taken = bits.RowSet()
        self.memory = Scratch()
        self.batch = self.memory.reserve(8 * _BATCH)
        self.scored: i64 = 0
        self.segment: i64 = 0
        self.allowed: i64 = 0
        self.step: i64 = 0
        self.lines: i64 = 0  # How many cache lines of rows have been read, ever.

    def start(self, segment: i64, allowed: i64, step: i64) -> None:
        self.taken.clear()
        self.scored = 0
        self.segment = segment
        self.allowed = allowed
        self.step = step

    def add(self, row: i64) -> None:
        if not self.allowed or bits.has(self.allowed, row):
            self.taken.add(row)

    def is_crowded_out(self, step: i64, refused: i64, taken: i64) -> bool:
        """Whether deletes or a filter have taken the query's natural neighbours."""
        usual = c.f64(step, layout.STEP_REFUSALS) * c.real(taken)
        return c.real(refused) > usual + c.real(self.top.k + 4)

    def flush(self) -> None:
        while self.scored < self.taken.size:
            count = c.least(_BATCH, self.taken.size - self.scored)
            self.score_batch(self.taken.rows + 4 * self.scored, count)
            self.scored += count

    def score_batch(self, rows: i64, count: i64) -> None:
        """Each loop that touches new pages is tight, so that their translations overlap."""
        data = c.s64(self.segment, layout.SEGMENT_ROW_DATA)
        spans, batch = c.s64(self.segment, layout.SEGMENT_ROW_SPANS), self.batch
        for i in range(count):
            c.put_s64(batch, i, element(spans, c.u32(rows, i)))
        for i in range(count):
            c.prefetch(c.at(data, c.s64(batch, i) & SPAN_OFFSET))
        for i in range(count + _ROWS_AHEAD):
            if i < count:
                span = c.s64(batch, i)
                c.put_s64(batch, i, c.at(data, span & SPAN_OFFSET))
                prefetch_range(c.s64(batch, i), c.least(span >> SPAN_SHIFT, _BYTES_AHEAD))
                self.lines += (span >> SPAN_SHIFT + 6) + 2
            if i >= _ROWS_AHEAD:
                self.score(c.u32(rows, i - _ROWS_AHEAD), c.s64(batch, i - _ROWS_AHEAD))

    def score(self, row: i64, address: i64) -> None:
        score = c.score_row(self.query.tables, address)
        if score >= self.top.floor and (score != 0 or self.query.shares_term(address)):
            self.top.offer(score, serial_of(address), address, self.step << 32 | row)

    def scan(self) -> None:
        """Scores every allowed row."""
        rows = c.s64(self.segment, layout.SEGMENT_ROWS)
        for i in range((rows + 31) >> 5):
            word = bits.allowed_word(self.allowed, rows, i)
            while word:
                self.add(32 * i + c.lowest_bit(word))
                word &= word - 1
            if self.taken.size - self.scored >= _BATCH:
                self.flush()
        self.flush()
