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
_BATCH: Final = 32


@final
class Candidates:
    """A row is queued by `add`, fetched, estimated by its sketch, and scored by `settle`."""

    def __init__(self, query: Query, scorer: Scorer) -> None:
        self.query = query
        self.scorer = scorer
        self.rough = RoughTop()
        self.seen = bits.RowSet()
        self.memory = Scratch()
        self.batch_memory = Scratch()
        # The addresses of the sketches that are on their way, and of the batch before.
        self.waiting = self.batch_memory.reserve(16 * _BATCH)
        self.arrived = self.waiting + 8 * _BATCH
        self.depth: i64 = 0
        self.stride: i64 = 0
        self.estimates: i64 = 0
        self.passed: i64 = 0
        self.sketches: i64 = 0
        self.allowed: i64 = 0
        self.fetched: i64 = 0
        self.sketched: i64 = 0
        self.settled: i64 = 0
        self.lines: i64 = 0  # How many cache lines of sketches have been read, ever.

    def reserve(self, rows: i64, k: i64) -> None:
        self.rough.reserve(k)
        self.seen.reserve(rows)
        self.estimates = self.memory.reserve(8 * rows + 512)
        self.passed = self.estimates + 4 * rows + 256

    def start(self, segment: i64, allowed: i64) -> None:
        """The rough top stays, so that it carries the threshold from segment to segment."""
        self.seen.clear()
        self.sketches = c.s64(segment, layout.SEGMENT_SKETCHES)
        self.depth = c.s64(segment, layout.SEGMENT_DEPTH)
        self.stride = SKETCH_BYTES * self.depth
        self.allowed = allowed
        self.fetched = 0
        self.sketched = 0
        self.settled = 0

    def add(self, row: i64) -> None:
        """Whether a row is new is unpredictable, so this does not branch on it."""
        seen, allowed = self.seen, self.allowed
        size, byte, bit = seen.size, c.u8(seen.bitmap, row >> 3), 1 << (row & 7)
        if allowed:
            bit &= c.u8(allowed, row >> 3)
        c.put_u8(seen.bitmap, row >> 3, byte | bit)
        c.put_u32(seen.rows, size, row)
        seen.size = size + c.is_less(0, bit & ~byte)

    def advance(self) -> None:
        """Once a batch has gathered, fetches it, and scores the one before."""
        while self.seen.size - self.fetched >= _BATCH:
            self.step()

    def sketch_all(self) -> None:
        while self.sketched < self.seen.size:
            self.step()

    def step(self) -> None:
        """A prefetch waits for its page's translation, and only in a tight loop do those overlap."""
        rows, sketches, depth = self.seen.rows, self.sketches, self.depth
        first, ready, stride = self.sketched, self.fetched, self.stride
        count = c.least(_BATCH, self.seen.size - ready)
        waiting, arrived = self.arrived, self.waiting
        for i in range(count):
            sketch = c.at(sketches, stride * c.u32(rows, ready + i))
            c.put_s64(waiting, i, sketch)
            c.prefetch(sketch)
            c.prefetch(sketch + 64)
            if depth > 1:
                c.prefetch(sketch + 128)
                c.prefetch(sketch + 192)
        self.waiting, self.arrived = waiting, arrived
        self.sketched, self.fetched = ready, ready + count
        self.lines += count * stride >> 6
        estimates = self.estimates
        c.score_sketches(self.query.tables, arrived, ready - first, depth, estimates + 4 * first)
        for i in range(first, ready):
            if c.f32(estimates, i) > self.rough.floor:
                self.rough.admit(c.f32(estimates, i), c.u32(rows, i))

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
