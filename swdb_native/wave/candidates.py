"""The rows that a search has found, on their way from an estimate to an exact score."""

from typing import Final, final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base import bits, pages, segments
from swdb_native.base.memory import Scratch
from swdb_native.scoring.query import Query
from swdb_native.scoring.scorer import Scorer
from swdb_native.scoring.top import TopEstimates
from swdb_native.wave import blocks, sketches

# This many sketches are scored while as many again are being fetched. A larger batch hides more of
# the wait for memory, but the k-th best estimate then lags further behind.
_BATCH: Final = 32
# The first rows found come from the best blocks, and show whether a filter refuses the best rows.
# Counting more of them gives a steadier verdict, but dilutes it with worse rows.
_EARLY_PER_HIT: Final = 4
_FEWEST_EARLY: Final = 16
# Summaries and sketches neglect a query's light terms. They mislead if the k-th best estimate is
# less than this share of the most that the heaviest term could add. A higher value is safer and
# slower.
LOWEST_ESTIMATE: Final = 0.04


@final
class Candidates:
    """A row is added, its sketch is fetched and estimated, and `score_best` may then score it."""

    def __init__(self, query: Query, scorer: Scorer) -> None:
        self.query = query
        self.scorer = scorer
        self.best = TopEstimates()
        self.seen = bits.RowSet()
        self.memory = Scratch()
        self.batch_memory = Scratch()
        # These hold the addresses of each sketch and its row, for the batch that is being fetched
        # and for the batch before it.
        self.waiting = self.batch_memory.reserve(32 * _BATCH)
        self.arrived = self.waiting + 16 * _BATCH
        self.estimates: i64 = 0  # This has an f32 for each row in `seen`.
        self.passed: i64 = 0  # This has a u32 index into `seen` for each row that is to be scored.
        self.table: i64 = 0  # This is the table of the sketches, or 0 if the segment has none.
        self.row_data: i64 = 0
        self.allowed: i64 = 0
        # These count the rows of `seen` that have been through each stage.
        self.fetched: i64 = 0
        self.estimated: i64 = 0
        self.decided: i64 = 0
        self.refused: i64 = 0  # This counts the deleted or filtered rows among the early ones.
        self.lines: i64 = 0  # This counts the cache lines that all searches have read here.

    def reserve(self, rows: i64, k: i64) -> None:
        self.best.reserve(k)
        self.seen.reserve(rows)
        self.estimates = self.memory.reserve(8 * rows + 512)
        self.passed = self.estimates + 4 * rows + 256

    def clear(self) -> None:
        """Starts a query. The k best estimates then carry over from one segment to the next."""
        self.best.clear()

    def start(self, segment: i64, allowed: i64) -> None:
        self.seen.clear()
        self.table = segments.sketches(segment)
        self.row_data = segments.row_data(segment)
        self.allowed = allowed
        self.fetched = 0
        self.estimated = 0
        self.decided = 0
        self.refused = 0

    def early_count(self) -> i64:
        return _EARLY_PER_HIT * self.best.k + _FEWEST_EARLY

    def add(self, row: i64) -> None:
        if not self.allowed or bits.has(self.allowed, row):
            self.seen.add(row)

    def add_rows(self, keys: i64, count: i64, best: i64) -> i64:
        """Adds the rows in the low halves of i64 keys. Counts the refused keys above `best`."""
        bitmap, rows, size, allowed = self.seen.bitmap, self.seen.rows, self.seen.size, self.allowed
        refused: i64 = 0
        for i in range(count):
            row = c.u32(keys, 2 * i)
            byte, bit = c.u8(bitmap, row >> 3), 1 << (row & 7)
            if allowed:
                bit &= c.u8(allowed, row >> 3)
                refused += c.is_less(bit, 1) & c.is_less(best, c.s64(keys, i))
            c.put_u8(bitmap, row >> 3, byte | bit)
            c.put_u32(rows, size, row)
            size += c.is_less(0, bit & ~byte)
        self.seen.size = size
        return refused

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
        rows, table, best, row_data = self.seen.rows, self.table, self.best, self.row_data
        first, ready = self.estimated, self.fetched
        count = c.least(_BATCH, self.seen.size - ready)
        if pages.is_guarded(table) or pages.is_guarded(row_data):
            for i in range(ready, ready + count):
                if not sketches.verify(table, row_data, c.u32(rows, i)):
                    # The search only has to end safely, because its caller will raise.
                    self.estimated = self.fetched = self.seen.size
                    return
        waiting, arrived, estimates = self.arrived, self.waiting, self.estimates
        for i in range(count):
            sketch = sketches.sketch_at(table, c.u32(rows, ready + i))
            c.put_s64(waiting, 2 * i, sketch)
            c.put_s64(waiting, 2 * i + 1, sketches.fetch_row(row_data, sketch))
        for i in range(ready + count, c.least(ready + count + _BATCH, self.seen.size)):
            c.prefetch(sketches.sketch_at(table, c.u32(rows, i)))
        self.waiting, self.arrived = waiting, arrived
        self.estimated, self.fetched = ready, ready + count
        self.lines += 4 * count
        c.score_sketches(self.query.tables, arrived, ready - first, estimates + 4 * first)
        for i in range(first, ready):
            if c.f32(estimates, i) > best.floor:
                best.admit(c.f32(estimates, i), c.u32(rows, i))

    def reconsider(self) -> None:
        """Lets `score_best` look again at the rows that it has passed over."""
        self.decided = 0

    def score_best(self, factor: float) -> None:
        """Gives an exact score to each new row whose estimate is within a factor of the k-th."""
        first, floor = self.decided, 0.0
        if self.table and factor > 0:
            self.estimate_all()
            if self.best.floor >= LOWEST_ESTIMATE:
                floor = factor * self.best.floor
        rows, count = self.seen.rows + 4 * first, self.seen.size - first
        self.decided = self.seen.size
        if floor <= 0:
            for i in range(count):
                self.scorer.add(c.u32(rows, i))
        else:
            for i in range(c.select(self.estimates + 4 * first, count, floor, self.passed)):
                self.scorer.add(c.u32(rows, c.u32(self.passed, i)))
        self.scorer.flush()
