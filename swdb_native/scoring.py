"""Exact scoring of a segment's rows, which every way of searching ends in."""

from typing import Final, final

from mypy_extensions import i64

from swdb_native import bits, layout
from swdb_native import kernels as c
from swdb_native.layout import SPAN_OFFSET, SPAN_SHIFT
from swdb_native.memory import element, prefetch_range
from swdb_native.query import Query
from swdb_native.rows import row_at, serial_of
from swdb_native.top import Top

# How many rows are being fetched while one is scored, and how much of each.
_ROWS_AHEAD: Final = 6
_BYTES_AHEAD: Final = 1280
_SCAN_BATCH: Final = 256


@final
class Scorer:
    """Rows wait in `add`, and `flush` scores them. No row is scored twice."""

    def __init__(self, query: Query, top: Top) -> None:
        self.query = query
        self.top = top
        self.taken = bits.RowSet()
        self.scored: i64 = 0
        self.segment: i64 = 0
        self.allowed: i64 = 0
        self.step: i64 = 0

    def start(self, segment: i64, allowed: i64, step: i64) -> None:
        self.taken.clear()
        self.scored = 0
        self.segment = segment
        self.allowed = allowed
        self.step = step

    def add(self, row: i64) -> None:
        if (not self.allowed or bits.has(self.allowed, row)) and self.taken.add(row):
            c.prefetch(c.at(c.s64(self.segment, layout.SEGMENT_ROW_SPANS), 8 * row))

    def flush(self) -> None:
        rows, first, end = self.taken.rows, self.scored, self.taken.size
        data = c.s64(self.segment, layout.SEGMENT_ROW_DATA)
        spans = c.s64(self.segment, layout.SEGMENT_ROW_SPANS)
        for i in range(first, end + _ROWS_AHEAD):
            if i < end:
                span = element(spans, c.u32(rows, i))
                size = c.least(span >> SPAN_SHIFT, _BYTES_AHEAD)
                prefetch_range(c.at(data, span & SPAN_OFFSET), size)
            if i - _ROWS_AHEAD >= first:
                self.score(c.u32(rows, i - _ROWS_AHEAD))
        self.scored = end

    def score(self, row: i64) -> None:
        address = row_at(self.segment, row)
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
            if self.taken.size - self.scored >= _SCAN_BATCH:
                self.flush()
        self.flush()
