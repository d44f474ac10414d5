"""The rows that a wave search has reached, on their way from a sketch to an exact score."""

from typing import Final, final

from mypy_extensions import i64

from swdb_native import bits, layout
from swdb_native import kernels as c
from swdb_native.layout import SKETCH_BYTES
from swdb_native.memory import Scratch
from swdb_native.query import Query
from swdb_native.scoring import Scorer
from swdb_native.top import RoughTop

# Sketches are scored in batches of this size, while as many again are being fetched.
_BATCH: Final = 24


@final
class Candidates:
    """A row is queued and prefetched by `add`, estimated by `sketch`, and scored by `settle`."""

    def __init__(self, query: Query, scorer: Scorer) -> None:
        self.query = query
        self.scorer = scorer
        self.rough = RoughTop()
        self.seen = bits.RowSet()
        self.memory = Scratch()
        self.estimates: i64 = 0
        self.passed: i64 = 0
        self.sketches: i64 = 0
        self.allowed: i64 = 0
        self.sketched: i64 = 0
        self.settled: i64 = 0

    def reserve(self, rows: i64, k: i64) -> None:
        self.rough.reserve(k)
        self.seen.reserve(rows)
        self.estimates = self.memory.reserve(8 * rows + 512)
        self.passed = self.estimates + 4 * rows + 256

    def start(self, segment: i64, allowed: i64) -> None:
        """The rough top stays, so that it carries the threshold from segment to segment."""
        self.seen.clear()
        self.sketches = c.s64(segment, layout.SEGMENT_SKETCHES)
        self.allowed = allowed
        self.sketched = 0
        self.settled = 0

    def add(self, row: i64) -> None:
        if (not self.allowed or bits.has(self.allowed, row)) and self.seen.add(row):
            sketch = c.at(self.sketches, SKETCH_BYTES * row)
            c.prefetch(sketch)
            c.prefetch(sketch + 64)
            if self.seen.size - self.sketched >= 2 * _BATCH:
                self.sketch(self.sketched + _BATCH)

    def add_all(self, rows: i64) -> None:
        for i in range((rows + 31) >> 5):
            word = bits.allowed_word(self.allowed, rows, i)
            while word:
                self.add(32 * i + c.lowest_bit(word))
                word &= word - 1

    def sketch(self, end: i64) -> None:
        first, rows, estimates = self.sketched, self.seen.rows, self.estimates
        tables = self.query.tables
        c.score_sketches(
            tables, self.sketches, rows + 4 * first, end - first, estimates + 4 * first
        )
        for i in range(first, end):
            if c.f32(estimates, i) > self.rough.floor:
                self.rough.admit(c.f32(estimates, i), c.u32(rows, i))
        self.sketched = end

    def sketch_all(self) -> None:
        self.sketch(self.seen.size)

    def settle(self, sketch_factor: float) -> None:
        """Scores the rows whose sketch comes within this factor of the k-th best sketch."""
        self.sketch_all()
        first, count = self.settled, self.sketched - self.settled
        rows, floor = self.seen.rows + 4 * first, sketch_factor * self.rough.floor
        if floor > 0:
            for i in range(c.select(self.estimates + 4 * first, count, floor, self.passed)):
                self.scorer.add(c.u32(rows, c.u32(self.passed, i)))
        else:
            for i in range(count):
                self.scorer.add(c.u32(rows, i))
        self.scorer.flush()
        self.settled = self.sketched
