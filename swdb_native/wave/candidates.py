"""The rows that a wave search has reached, on their way from a sketch to an exact score."""

from typing import Final, final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base import bits, layout
from swdb_native.base.layout import SKETCH_BYTES
from swdb_native.base.memory import Scratch
from swdb_native.scoring.query import Query
from swdb_native.scoring.scorer import Scorer
from swdb_native.scoring.top import RoughTop
from swdb_native.wave import blocks

# Sketches are scored in batches of this size, while as many again are being fetched.
_BATCH: Final = 32


@final
class Candidates:
    """A row is queued by `add`, fetched, estimated by its sketch, and scored by `settle`."""

    def __init__(self, query: Query, scorer: Scorer) -> None:
        self.query = query
        self.scorer = scorer
        self.rough = RoughTop()  # By the first sketch.
        self.fine = RoughTop()  # By both.
        self.seen = bits.RowSet()
        self.memory = Scratch()
        self.batch_memory = Scratch()
        # The addresses of the sketches that are on their way, and of the batch before.
        self.waiting = self.batch_memory.reserve(16 * _BATCH)
        self.arrived = self.waiting + 8 * _BATCH
        self.stride: i64 = 0
        # As f32 for each row seen; and for each that passes, a u32 place, an address and an f32.
        self.estimates: i64 = 0
        self.passed: i64 = 0
        self.addresses: i64 = 0
        self.sums: i64 = 0
        self.sketches: i64 = 0
        self.allowed: i64 = 0
        self.fetched: i64 = 0
        self.sketched: i64 = 0
        self.settled: i64 = 0
        self.refused: i64 = 0  # How many deleted or filtered rows came among the early ones.
        self.lines: i64 = 0  # How many cache lines of sketches have been read, ever.

    def reserve(self, rows: i64, k: i64) -> None:
        self.rough.reserve(k)
        self.fine.reserve(k)
        self.seen.reserve(rows)
        self.estimates = self.memory.reserve(20 * rows + 1024)
        self.passed = self.estimates + 4 * rows + 256
        self.sums = self.passed + 4 * rows + 256
        self.addresses = self.sums + 4 * rows + 256

    def clear(self) -> None:
        """Between segments the k best stay, so that they carry the threshold."""
        self.rough.clear()
        self.fine.clear()

    def start(self, segment: i64, allowed: i64) -> None:
        self.seen.clear()
        self.sketches = c.s64(segment, layout.SEGMENT_SKETCHES)
        self.stride = SKETCH_BYTES * c.s64(segment, layout.SEGMENT_DEPTH)
        self.allowed = allowed
        self.fetched = 0
        self.sketched = 0
        self.settled = 0
        self.refused = 0

    def early(self) -> i64:
        """How many of the rows seen are the early ones, from the best blocks."""
        return 4 * self.rough.k + 16

    def add(self, row: i64) -> None:
        if not self.allowed or bits.has(self.allowed, row):
            self.seen.add(row)

    def add_blocks(self, listed: i64, count: i64, width: i64) -> None:
        """Whether a row is new is unpredictable, so this does not branch on it."""
        bitmap, rows, size, allowed = self.seen.bitmap, self.seen.rows, self.seen.size, self.allowed
        early = self.early()
        refused: i64 = 0
        for i in range(count):
            block = c.s64(listed, i)
            for j in range(blocks.size_of(block)):
                row = bits.packed_at(blocks.first_bit(block) + j * width, width)
                byte, bit = c.u8(bitmap, row >> 3), 1 << (row & 7)
                if allowed:
                    bit &= c.u8(allowed, row >> 3)
                    refused += c.is_less(bit, 1) & c.is_less(size, early)
                c.put_u8(bitmap, row >> 3, byte | bit)
                c.put_u32(rows, size, row)
                size += c.is_less(0, bit & ~byte)
        self.seen.size = size
        self.refused += refused
        while size - self.fetched >= _BATCH:
            self.step()

    def sketch_all(self) -> None:
        while self.sketched < self.seen.size:
            self.step()

    def step(self) -> None:
        """Fetches a batch, and scores the one before.

        A prefetch waits for its page's translation, and only in a tight loop do those overlap.
        """
        rows, sketches, rough = self.seen.rows, self.sketches, self.rough
        first, ready, stride = self.sketched, self.fetched, self.stride
        count = c.least(_BATCH, self.seen.size - ready)
        waiting, arrived, estimates = self.arrived, self.waiting, self.estimates
        for i in range(count):
            c.put_s64(waiting, i, _fetch(sketches, stride * c.u32(rows, ready + i)))
        self.waiting, self.arrived = waiting, arrived
        self.sketched, self.fetched = ready, ready + count
        self.lines += 2 * count
        c.score_sketches(self.query.tables, arrived, ready - first, estimates + 4 * first)
        for i in range(first, ready):
            if c.f32(estimates, i) > rough.floor:
                rough.admit(c.f32(estimates, i), c.u32(rows, i))

    def settle(self, step: i64) -> None:
        """Scores the rows whose first sketch, and then both, come near the k-th best."""
        sketch_factor = c.f64(step, layout.STEP_SKETCH_FACTOR)
        self.sketch_all()
        first, count = self.settled, self.sketched - self.settled
        rows, estimates = self.seen.rows + 4 * first, self.estimates + 4 * first
        self.settled = self.sketched
        if sketch_factor * self.rough.floor <= 0:
            for i in range(count):
                self.scorer.add(c.u32(rows, i))
        else:
            count = c.select(estimates, count, sketch_factor * self.rough.floor, self.passed)
            if self.stride > SKETCH_BYTES:
                count = self.refine(rows, estimates, count, c.f64(step, layout.STEP_SECOND_FACTOR))
            for i in range(count):
                self.scorer.add(c.u32(rows, c.u32(self.passed, i)))
        self.scorer.flush()

    def refine(self, rows: i64, estimates: i64, count: i64, factor: float) -> i64:
        """Narrows the rows that have passed by their second sketches."""
        passed, sums, fine = self.passed, self.sums, self.fine
        for i in range(count):
            offset = self.stride * c.u32(rows, c.u32(passed, i)) + SKETCH_BYTES
            c.put_s64(self.addresses, i, _fetch(self.sketches, offset))
        self.lines += 2 * count
        c.score_sketches(self.query.tables, self.addresses, count, sums)
        for i in range(count):
            total = c.f32(sums, i) + c.f32(estimates, c.u32(passed, i))
            c.put_f32(sums, i, total)
            if total > fine.floor:
                fine.admit(total, 0)
        kept: i64 = 0
        for i in range(count):
            if c.f32(sums, i) >= factor * fine.floor:
                c.put_u32(passed, kept, c.u32(passed, i))
                kept += 1
        return kept


def _fetch(sketches: i64, offset: i64) -> i64:
    sketch = c.at(sketches, offset)
    c.prefetch(sketch)
    c.prefetch(sketch + 64)
    return sketch
