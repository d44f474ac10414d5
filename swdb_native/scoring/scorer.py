"""Scores a segment's rows exactly. Every method of search ends here."""

from typing import Final, final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base import bits, segments
from swdb_native.base.chunked import element, piece_at, span_size
from swdb_native.base.memory import Scratch, prefetch_range
from swdb_native.plans import steps
from swdb_native.rows.rows import is_guarded, serial_of, verified_row
from swdb_native.scoring.bm25 import Weighting
from swdb_native.scoring.query import Query
from swdb_native.scoring.top import Top

# While one row is scored, this many others are being fetched, up to this many bytes of each. More
# hides more of the wait for memory, until the processor starts to drop prefetches.
_ROWS_AHEAD: Final = 6
_BYTES_AHEAD: Final = 1280
_BATCH: Final = 128
# So that chance alone does not count as too many refusals, k and this many more are overlooked.
_SPARE_REFUSALS: Final = 4


@final
class Scorer:
    """`add` queues a row, and `flush` scores the queue. No row is scored twice."""

    def __init__(self, query: Query, top: Top) -> None:
        self.query = query
        self.top = top
        self.weighting = Weighting(())
        self.taken = bits.RowSet()
        self.memory = Scratch()
        self.batch = self.memory.reserve(8 * _BATCH)
        self.scored: i64 = 0
        self.segment: i64 = 0
        self.allowed: i64 = 0
        self.number: i64 = 0  # This is the segment's position in the plan.
        self.lines: i64 = 0  # This counts the cache lines that all searches have read here.

    def start(self, segment: i64, allowed: i64, number: i64) -> None:
        self.taken.clear()
        self.scored = 0
        self.segment = segment
        self.allowed = allowed
        self.number = number

    def add(self, row: i64) -> None:
        if not self.allowed or bits.has(self.allowed, row):
            self.taken.add(row)

    def refuses_too_many(self, step: i64, refused: i64, taken: i64) -> bool:
        """Whether deletes or a filter have removed more of the best rows than chance explains."""
        usual = steps.refusals(step) * c.real(taken)
        return c.real(refused) > usual + c.real(self.top.k + _SPARE_REFUSALS)

    def flush(self) -> None:
        while self.scored < self.taken.size:
            count = c.least(_BATCH, self.taken.size - self.scored)
            self.score_batch(self.taken.rows + 4 * self.scored, count)
            self.scored += count

    def score_batch(self, rows: i64, count: i64) -> None:
        """Scores u32 rows. Each loop that touches new pages is tight, so that the waits overlap."""
        if is_guarded(self.segment):
            for i in range(count):
                if not verified_row(self.segment, c.u32(rows, i)):
                    return
        data = segments.row_data(self.segment)
        spans, batch = segments.row_spans(self.segment), self.batch
        for i in range(count):
            c.put_s64(batch, i, element(spans, c.u32(rows, i)))
        for i in range(count):
            c.prefetch(piece_at(data, c.s64(batch, i)))
        for i in range(count + _ROWS_AHEAD):
            if i < count:
                span = c.s64(batch, i)
                c.put_s64(batch, i, piece_at(data, span))
                prefetch_range(c.s64(batch, i), c.least(span_size(span), _BYTES_AHEAD))
                self.lines += (span_size(span) >> 6) + 2
            if i >= _ROWS_AHEAD:
                self.score(c.u32(rows, i - _ROWS_AHEAD), c.s64(batch, i - _ROWS_AHEAD))

    def score(self, row: i64, address: i64) -> None:
        if self.weighting.is_used:
            score = self.weighting.score(self.query, address)
        else:
            score = c.score_row(self.query.tables, address)
        if score >= self.top.floor and (score != 0 or self.query.shares_term(address)):
            self.top.offer(score, serial_of(address), address, self.number << 32 | row)

    def scan(self) -> None:
        """Scores every allowed row."""
        rows = segments.row_count(self.segment)
        for i in range((rows + 31) >> 5):
            word = bits.allowed_word(self.allowed, rows, i)
            while word:
                self.add(32 * i + c.lowest_bit(word))
                word &= word - 1
            if self.taken.size - self.scored >= _BATCH:
                self.flush()
        self.flush()
