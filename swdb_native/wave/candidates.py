"""The rows that a search has found, on their way from an estimate to an exact score."""

from typing import Final, final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base import bits, segments
from swdb_native.base.memory import Scratch
from swdb_native.base.sorting import sort_descending
from swdb_native.plans import steps
from swdb_native.plans.plan import step_of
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
# The error of estimates is judged from at least this many exact scores. While there are fewer, the
# threshold for an exact score falls by this ratio. It is revised at most so many times.
_FEWEST_ERRORS: Final = 8.0
_FALL: Final = 0.94
_MOST_REVISIONS: Final = 8
# A row is given the benefit of the query's heaviest term lying just past its sketch, this many
# times for each standard error.
_OVERLOOKED_PER_ERROR: Final = 0.6


@final
class Candidates:
    """A row is added, its sketch is fetched and estimated, and `score_best` may then score it."""

    def __init__(self, query: Query, scorer: Scorer) -> None:
        self.query = query
        self.scorer = scorer
        self.best = TopEstimates()
        self.seen = bits.RowSet()  # This has the rows' numbers in the plan.
        self.memory = Scratch()
        self.batch_memory = Scratch()
        # These hold the addresses of each sketch and its row, for the batch that is being fetched
        # and for the batch before it.
        self.waiting = self.batch_memory.reserve(32 * _BATCH)
        self.arrived = self.waiting + 16 * _BATCH
        self.estimates: i64 = 0  # This has an f32 for each row in `seen`.
        self.hopes: i64 = 0  # This has what each estimate may overlook, and later the sum of both.
        self.passed: i64 = 0  # This has a u32 index into `seen` for each row that is to be scored.
        # These count the rows of `seen` that have been through each stage.
        self.fetched: i64 = 0
        self.estimated: i64 = 0
        self.decided: i64 = 0
        # These are the number, the sum and the sum of squares of what exact scores have added to
        # their estimates.
        self.errors = 0.0
        self.error_sum = 0.0
        self.error_squares = 0.0
        self.refused: i64 = 0  # This counts the deleted or filtered rows among the early ones.
        self.lines: i64 = 0  # This counts the cache lines that all searches have read here.

    def reserve(self, numbers: i64, k: i64) -> None:
        self.best.reserve(k)
        self.seen.reserve(numbers)
        self.estimates = self.memory.reserve(24 * numbers + 768)
        self.hopes = self.estimates + 4 * numbers + 256
        self.passed = self.hopes + 4 * numbers + 256

    def clear(self) -> None:
        """Starts a query, or starts it again."""
        self.scorer.clear()
        self.best.clear()
        self.seen.clear()
        self.fetched = self.estimated = self.decided = 0
        self.errors = self.error_sum = self.error_squares = 0.0

    def early_count(self) -> i64:
        return _EARLY_PER_HIT * self.best.k + _FEWEST_EARLY

    def add(self, step: i64, row: i64) -> None:
        """Adds a row of a step's segment, if the step allows it."""
        if not steps.allowed(step) or bits.has(steps.allowed(step), row):
            self.seen.add(steps.first_number(step) + row)

    def add_blocks(self, step: i64, listed: i64, count: i64) -> None:
        """Adds the blocks' rows. Whether a row is new is unpredictable, so nothing branches."""
        first, allowed = steps.first_number(step), steps.allowed(step)
        bitmap, rows, size = self.seen.bitmap + (first >> 3), self.seen.rows, self.seen.size
        early, row_bits = self.decided + self.early_count(), segments.row_bits(steps.segment(step))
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
                c.put_u32(rows, size, first + row)
                size += c.is_less(0, bit & ~byte)
        self.seen.size = size
        self.refused += refused
        while size - self.fetched >= _BATCH:
            self.advance()

    def fetch_sketch(self, number: i64) -> None:
        step = step_of(self.scorer.numbering, number)
        table = segments.sketches(steps.segment(step))
        c.prefetch(sketches.sketch_at(table, number - steps.first_number(step)))

    def estimate_all(self) -> None:
        while self.estimated < self.seen.size:
            self.advance()

    def advance(self) -> None:
        """Starts to fetch a batch of sketches, and scores the batch before it.

        A prefetch waits until its page's address is translated, and those waits overlap only in a
        tight loop.
        """
        numbers, numbering = self.seen.rows, self.scorer.numbering
        first, ready = self.estimated, self.fetched
        count = c.least(_BATCH, self.seen.size - ready)
        for i in range(ready, ready + count * i64(self.scorer.is_guarded)):
            step = step_of(numbering, c.u32(numbers, i))
            if not sketches.verify(
                steps.segment(step), c.u32(numbers, i) - steps.first_number(step)
            ):
                # The search only has to end safely, because its caller will raise.
                self.estimated = self.fetched = self.seen.size
                return
        waiting, arrived = self.arrived, self.waiting
        for i in range(count):
            number = c.u32(numbers, ready + i)
            step = step_of(numbering, number)
            segment = steps.segment(step)
            sketch = sketches.sketch_at(
                segments.sketches(segment), number - steps.first_number(step)
            )
            c.put_s64(waiting, 2 * i, sketch)
            c.put_s64(waiting, 2 * i + 1, sketches.fetch_row(segments.row_data(segment), sketch))
        for i in range(ready + count, c.least(ready + count + _BATCH, self.seen.size)):
            self.fetch_sketch(c.u32(numbers, i))
        self.waiting, self.arrived = waiting, arrived
        self.lines += 4 * count
        c.score_sketches(self.query.tables, arrived, ready - first, self.estimates + 4 * first)
        hopes, scale = self.hopes + 4 * first, c.ratio(1.0, self.query.largest)
        for i in range(ready - first):
            weight = sketches.overlooked(c.s64(arrived, 2 * i), c.s64(arrived, 2 * i + 1))
            c.put_f32(hopes, i, weight * scale)
        self.admit(ready)
        self.fetched = ready + count

    def admit(self, end: i64) -> None:
        """Takes in the estimates that have been written, up to this one."""
        best, estimates = self.best, self.estimates
        if not self.scorer.top.is_grouped:
            for i in range(self.estimated, end):
                if c.f32(estimates, i) > best.floor:
                    best.admit(c.f32(estimates, i))
        elif self.scorer.top.floor > 0:  # With groups, every candidate is scored exactly.
            best.floor = self.scorer.top.floor * self.query.unit
        self.estimated = end

    def ranked(self, rank: i64) -> float:
        """Returns the estimate that has this rank from the top, or 0 if there are too few."""
        keys, count = self.passed, self.estimated
        for i in range(count):
            c.put_s64(keys, i, c.u32(self.estimates, i) * i64(c.f32(self.estimates, i) > 0))
        sort_descending(keys, count, keys + 8 * count)
        return c.bits_float(c.s64(keys, rank - 1)) if rank <= count else 0.0

    def score_all(self) -> None:
        """Scores every new row exactly. The score serves as the estimate of a row that has none."""
        scorer, size = self.scorer, self.seen.size
        for i in range(self.decided, size):
            scorer.taken.add(self.seen.row(i))
        scorer.flush()
        count = c.least(size - self.estimated, scorer.scored)
        c.copy(
            self.estimates + 4 * (size - count),
            scorer.scores + 4 * (scorer.scored - count),
            4 * count,
        )
        self.admit(size)
        self.fetched = self.decided = size

    def score_best(self, factor: float, errors: float) -> None:
        """Scores each new row whose estimate is within a factor of the k-th best estimate.

        It also scores those within so many standard errors of the k-th score. A factor of 0 scores
        every row, and reads no sketch.
        """
        if factor > 0:
            self.estimate_all()
        if factor <= 0 or self.best.floor < LOWEST_ESTIMATE:
            self.score_all()
            return
        hopes, estimates, benefit = self.hopes, self.estimates, _OVERLOOKED_PER_ERROR * errors
        for i in range(self.decided, self.seen.size):
            c.put_f32(hopes, i, c.f32(estimates, i) + benefit * c.f32(hopes, i))
        floor = factor * self.best.floor
        for _revision in range(i64(_MOST_REVISIONS)):
            self.score_above(floor)
            if errors <= 0:
                break
            lower = _FALL * floor if self.errors < _FEWEST_ERRORS else self.least_hopeful(errors)
            if lower >= floor:
                break
            floor = lower
        self.decided = self.seen.size

    def score_above(self, floor: float) -> None:
        """Scores the new rows whose hopes reach a floor, and notes the estimates' errors."""
        scorer, passed, estimates = self.scorer, self.passed, self.estimates + 4 * self.decided
        before = scorer.scored
        for i in range(
            c.select(self.hopes + 4 * self.decided, self.seen.size - self.decided, floor, passed)
        ):
            place = c.u32(passed, i)
            c.put_u32(passed, scorer.taken.size - before, place)
            scorer.taken.add(self.seen.row(self.decided + place))
        scorer.flush()
        for i in range(scorer.scored - before):
            error = c.f32(scorer.scores, before + i) - c.f32(estimates, c.u32(passed, i))
            self.errors += 1
            self.error_sum += error
            self.error_squares += error * error

    def least_hopeful(self, errors: float) -> float:
        """Returns the estimate from which so many standard errors would reach the k-th score."""
        mean = c.ratio(self.error_sum, self.errors)
        variance = abs(c.ratio(self.error_squares, self.errors) - mean * mean)
        return self.scorer.top.floor * self.query.unit - mean - errors * c.root(variance)
