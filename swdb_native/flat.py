"""Exact search of a flat segment: term-at-a-time upper bounds, then the rows that might win."""

from typing import Final, final

from mypy_extensions import i64

from swdb_native import directory, layout
from swdb_native import kernels as c
from swdb_native.inversion import SMALLEST_SHARE
from swdb_native.layout import SPAN_OFFSET, SPAN_SHIFT, WINDOW_ROWS, WINDOW_SHIFT
from swdb_native.memory import Scratch, prefetch_range
from swdb_native.query import Query
from swdb_native.scoring import Scorer

# A posting is within 2**-7 of its weight. Each float32 addition may cost another 2**-24.
_POSTING_ERROR: Final = 1.1 / 128
_ADDITION_ERROR: Final = 2.0**-23
# Near the smallest share, the bounds no longer hold.
_LOWEST_FLOOR: Final = 2.0**-30


@final
class FlatSearch:
    def __init__(self, query: Query, scorer: Scorer) -> None:
        self.query = query
        self.scorer = scorer
        self.memory = Scratch()
        self.bounds = self.memory.reserve(8 * WINDOW_ROWS + 1024)
        self.chosen = self.bounds + 4 * WINDOW_ROWS + 512
        self.segment: i64 = 0

    def search(self, segment: i64) -> None:
        self.segment = segment
        rows = c.s64(segment, layout.SEGMENT_ROWS)
        windows = (rows + WINDOW_ROWS - 1) // WINDOW_ROWS
        for window in range(windows):
            size = c.least(WINDOW_ROWS, rows - window * WINDOW_ROWS)
            self.accumulate(window, size)
            self.rescore(window, size)
        if self.floor() <= _LOWEST_FLOOR:
            for window in range(windows):
                self.exhaust(window)

    def floor(self) -> float:
        """The k-th score in the units of the bounds."""
        unit = self.query.heaviest * c.f64(self.segment, layout.SEGMENT_LARGEST)
        floor = c.ratio(self.scorer.top.floor, unit)
        if floor > _LOWEST_FLOOR:
            return floor
        return _LOWEST_FLOOR

    def accumulate(self, window: i64, size: i64) -> None:
        query, segment = self.query, self.segment
        for i in range(query.size):
            directory.prefetch(segment, window << WINDOW_SHIFT | query.key(i))
        c.fill(self.bounds, 0, 4 * size)
        for i in range(query.size):
            span = directory.look_up(segment, window << WINDOW_SHIFT | query.key(i))
            prefetch_range(self.postings(span), c.least(4 * (span >> SPAN_SHIFT), 256))
        error = _POSTING_ERROR + _ADDITION_ERROR * c.real(query.size)
        for i in range(query.size):
            key, share = window << WINDOW_SHIFT | query.key(i), query.share(i) + SMALLEST_SHARE
            self.add_list(key, share * (1 + error))
            if query.signed or key & 1:
                self.add_list(key ^ 1, -share * (1 - error))

    def postings(self, span: i64) -> i64:
        return c.at(c.s64(self.segment, layout.SEGMENT_LISTS), span & SPAN_OFFSET)

    def add_list(self, key: i64, factor: float) -> None:
        span = directory.look_up(self.segment, key)
        c.add_postings(self.postings(span), span >> SPAN_SHIFT, factor, self.bounds)

    def rescore(self, window: i64, size: i64) -> None:
        """Takes the rows whose bound reaches the floor in bands, best first, so that it rises."""
        band = c.highest(self.bounds, size)
        while band >= self.floor():
            band *= 0.75
            if band < self.floor():
                band = self.floor() * (1 - _ADDITION_ERROR)
            for i in range(c.select(self.bounds, size, band, self.chosen)):
                row = c.u32(self.chosen, i)
                self.scorer.add(window * WINDOW_ROWS + row)
                c.put_f32(self.bounds, row, 0.0)
            self.scorer.flush()
            if band >= self.floor():
                band = c.highest(self.bounds, size)

    def exhaust(self, window: i64) -> None:
        """Scores every row that shares a term, as hits may score zero or less."""
        for i in range(2 * self.query.size):
            key = window << WINDOW_SHIFT | 2 * self.query.term(i >> 1) + (i & 1)
            span = directory.look_up(self.segment, key)
            for j in range(span >> SPAN_SHIFT):
                self.scorer.add(window * WINDOW_ROWS + c.u16(self.postings(span), 2 * j))
            self.scorer.flush()
