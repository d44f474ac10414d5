"""The rows that a wave search has found, on their way from an estimate to an exact score."""

from typing import Final, final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base import bits, segments
from swdb_native.base.memory import Scratch
from swdb_native.plans import steps
from swdb_native.scoring.query import Query
from swdb_native.scoring.scorer import Scorer
from swdb_native.scoring.top import TopEstimates
from swdb_native.wave import blocks, sketches
from swdb_native.wave.sketches import SKETCH_BYTES

# This many sketches are scored while as many again are being fetched. A larger batch hides more of
# the wait for memory, but the k-th best estimate then lags further behind.
_BATCH: Final = 32
# The first rows found come from the best blocks, and show whether a filter refuses the best rows.
# Counting more of them gives a steadier verdict, but dilutes it with worse rows.
_EARLY_PER_HIT: Final = 4
_FEWEST_EARLY: Final = 16


@final
class Candidates:
    """A row is added, its sketch is fetched and estimated, and `score_best` may then score it."""

    def __init__(self, query: Query, scorer: Scorer) -> None:
        self.query = query
        self.scorer = scorer
        self.first_top = TopEstimates()  # These are the k best by the first sketch.
        self.second_top = TopEstimates()  # These are the k best by the sum of both sketches.
        self.seen = bits.RowSet()
        self.memory = Scratch()
        self.batch_memory = Scratch()
        # These hold the addresses of the sketches that are being fetched, and of the batch before.
        self.waiting = self.batch_memory.reserve(16 * _BATCH)
        self.arrived = self.waiting + 8 * _BATCH
        self.estimates: i64 = 0  # This has an f32 for each row in `seen`.
        # Each row that passes the first sketch has a u32 index into `seen`, the address of its
        # second sketch, and the f32 sum of both estimates.
        self.passed: i64 = 0
        self.addresses: i64 = 0
        self.sums: i64 = 0
        self.table: i64 = 0
        self.stride: i64 = 0
        self.allowed: i64 = 0
        # These count the rows of `seen` that have been through each stage.
        self.fetched: i64 = 0
        self.estimated: i64 = 0
        self.decided: i64 = 0
        self.refused: i64 = 0  # This counts the deleted or filtered rows among the early ones.
        self.lines: i64 = 0  # This counts the cache lines that all searches have read here.

    def reserve(self, rows: i64, k: i64) -> None:
        self.first_top.reserve(k)
        self.second_top.reserve(k)
        self.seen.reserve(rows)
        self.estimates = self.memory.reserve(20 * rows + 1024)
        self.passed = self.estimates + 4 * rows + 256
        self.sums = self.passed + 4 * rows + 256
        self.addresses = self.sums + 4 * rows + 256

    def clear(self) -> None:
        """Starts a query. The k best estimates then carry over from one segment to the next."""
        self.first_top.clear()
        self.second_top.clear()

    def start(self, segment: i64, allowed: i64) -> None:
        self.seen.clear()
        self.table = segments.sketches(segment)
        self.stride = sketches.bytes_per_row(segment)
        self.allowed = allowed
        self.fetched = 0
        self.estimated = 0
        self.decided = 0
        self.refused = 0

    def early_count(self) -> i64:
        return _EARLY_PER_HIT * self.first_top.k + _FEWEST_EARLY

    def add(self, row: i64) -> None:
        if not self.allowed or bits.has(self.allowed, row):
            self.seen.add(row)

    def add_blocks(self, listed: i64, count: i64, row_bits: i64) -> None:
        """Adds the blocks' rows. Whether a row is new is unpredictable, so nothing branches."""
        bitmap, rows, size, allowed = self.seen.bitmap, self.seen.rows, self.seen.size, self.allowed
        early = self.early_count()
        refused: i64 = 0
        for i in range(count):
            block = c.s64(listed, i)
            for j in range(blocks.size_of(block)):
                row = bits.packed_at(blocks.first_bit(block) + j * row_bits, row_bits)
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
            self.advance()

    def estimate_all(self) -> None:
        while self.estimated < self.seen.size:
            self.advance()

    def advance(self) -> None:
        """Starts to fetch a batch of sketches, and scores the batch before it.

        A prefetch waits until its page's address is translated, and those waits overlap only in a
        tight loop.
        """
        rows, table, best = self.seen.rows, self.table, self.first_top
        first, ready, stride = self.estimated, self.fetched, self.stride
        count = c.least(_BATCH, self.seen.size - ready)
        waiting, arrived, estimates = self.arrived, self.waiting, self.estimates
        for i in range(count):
            c.put_s64(waiting, i, _fetch(table, stride * c.u32(rows, ready + i)))
        self.waiting, self.arrived = waiting, arrived
        self.estimated, self.fetched = ready, ready + count
        self.lines += 2 * count
        c.score_sketches(self.query.tables, arrived, ready - first, estimates + 4 * first)
        for i in range(first, ready):
            if c.f32(estimates, i) > best.floor:
                best.admit(c.f32(estimates, i), c.u32(rows, i))

    def score_best(self, step: i64) -> None:
        """Gives an exact score to each new row whose estimates come near the k-th best."""
        self.estimate_all()
        floor = steps.sketch_factor(step) * self.first_top.floor
        first, count = self.decided, self.estimated - self.decided
        rows, estimates = self.seen.rows + 4 * first, self.estimates + 4 * first
        self.decided = self.estimated
        if floor <= 0:
            for i in range(count):
                self.scorer.add(c.u32(rows, i))
        else:
            count = c.select(estimates, count, floor, self.passed)
            if self.stride > SKETCH_BYTES:
                count = self.refine(rows, estimates, count, steps.second_factor(step))
            for i in range(count):
                self.scorer.add(c.u32(rows, c.u32(self.passed, i)))
        self.scorer.flush()

    def refine(self, rows: i64, estimates: i64, count: i64, factor: float) -> i64:
        """Narrows `passed` by the rows' second sketches. Returns how many rows are left."""
        passed, sums, best = self.passed, self.sums, self.second_top
        for i in range(count):
            offset = self.stride * c.u32(rows, c.u32(passed, i)) + SKETCH_BYTES
            c.put_s64(self.addresses, i, _fetch(self.table, offset))
        self.lines += 2 * count
        c.score_sketches(self.query.tables, self.addresses, count, sums)
        for i in range(count):
            total = c.f32(sums, i) + c.f32(estimates, c.u32(passed, i))
            c.put_f32(sums, i, total)
            if total > best.floor:
                best.admit(total, 0)
        kept: i64 = 0
        for i in range(count):
            if c.f32(sums, i) >= factor * best.floor:
                c.put_u32(passed, kept, c.u32(passed, i))
                kept += 1
        return kept


def _fetch(table: i64, offset: i64) -> i64:
    sketch = c.at(table, offset)
    sketches.prefetch(sketch)
    return sketch
