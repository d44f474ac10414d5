"""Scores the summaries of a part's blocks against a query, while the next parts are fetched."""

from typing import Final, final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base import segments
from swdb_native.base.memory import Scratch, prefetch_range
from swdb_native.postings.keys import code_of
from swdb_native.scoring.query import Query
from swdb_native.wave import parts
from swdb_native.wave.part_order import PartOrder

# Summaries are scored with at most this many terms, none lighter than this share of the heaviest.
# A light term would sharpen a block's score a little, but it is often common and has long runs.
_MOST_TERMS: Final = 48
_LIGHTEST_SHARE: Final = 0.06
# This much of a run is prefetched. The processor follows a longer one by itself.
_BYTES_AHEAD: Final = 2048
# Scores stay under 2**15, although rounding can add 128 for the list's term and 8 for each other.
_TOP_SCORE: Final = 32_000.0
_TINY: Final = 1e-60

# A match is a run for one of the query's terms. It has the run's address and slot as i64, and as
# f64 the most that it adds to a score. A list of matches ends with the address 0.
_ADDRESS: Final = 0
_RUN: Final = 1
_WEIGHT: Final = 2
_MATCH_BYTES: Final = 24
_MATCHES_BYTES: Final = _MATCH_BYTES * (_MOST_TERMS + 1)


@final
class SummaryScorer:
    """After `score`, `scores` has an i16 for each block, which times `unit` is an estimate.

    Reading a part takes three dependent loads from memory, so three parts are in flight. While
    part i is scored, the runs of part i + 1 and the buckets of part i + 2 are being fetched.
    """

    def __init__(self, query: Query, order: PartOrder) -> None:
        self.query = query
        self.order = order
        self.memory = Scratch()
        room = 2 * parts.PART_POSTINGS + 8 * _MOST_TERMS + 3 * _MATCHES_BYTES
        self.codes = self.memory.reserve(room)
        self.matches = self.codes + 8 * _MOST_TERMS  # Even and odd parts each have a list here.
        self.scores = self.matches + 2 * _MATCHES_BYTES + 63 & -64
        self.terms: i64 = 0
        self.unit = 0.0
        self.segment: i64 = 0
        self.lines: i64 = 0  # This counts the cache lines that all searches have read here.

    def start(self) -> None:
        """Starts to fetch the first parts, once the order has been chosen."""
        query, self.segment = self.query, self.order.segment
        self.terms = c.least(query.size, _MOST_TERMS)
        while query.share(self.terms - 1) < _LIGHTEST_SHARE:
            self.terms -= 1
        for i in range(self.terms):
            c.put_s64(self.codes, i, code_of(query.key(i)))
        for i in range(c.least(self.order.size, 2)):
            self.fetch_buckets(i)
        if self.order.size:
            self.fetch_runs(0)

    def score(self, i: i64, lowest: float) -> None:
        """Scores part i, and fetches the next two unless they contribute less than `lowest`."""
        order = self.order
        if i + 2 < order.size and order.contribution(i + 2) >= lowest:
            self.fetch_buckets(i + 2)
        if i + 1 < order.size and order.contribution(i + 1) >= lowest:
            self.fetch_runs(i + 1)
        self.add_runs(i)

    def in_units(self, estimate: float) -> i64:
        """Converts an estimate to the scale of `scores`."""
        if estimate >= _TOP_SCORE * self.unit:
            return 1 << 15
        return c.whole(c.ratio(estimate, self.unit))

    def fetch_buckets(self, i: i64) -> None:
        part = self.order.part(i)
        data = parts.data_of(self.segment, part)
        for j in range(self.terms):
            c.prefetch(data + parts.bucket_offset(part, c.s64(self.codes, j)))
        self.lines += c.least(self.terms, parts.bucket_count(part))

    def fetch_runs(self, i: i64) -> None:
        """Lists the part's matches, and starts to fetch them."""
        part, matches = self.order.part(i), self.matches + _MATCHES_BYTES * (i & 1)
        data, codes = parts.data_of(self.segment, part), self.codes
        runs = data + parts.runs_offset(part, segments.row_bits(self.segment))
        scale = c.ratio(segments.largest_weight(self.segment), self.query.largest)
        end = matches
        for j in range(self.terms):
            code = c.s64(codes, j)
            run = parts.find_run(data + parts.bucket_offset(part, code), code)
            c.put_s64(end, _ADDRESS, runs + 2 * parts.run_start(run))
            c.put_s64(end, _RUN, run)
            c.put_f64(end, _WEIGHT, self.query.share(j) * parts.run_scale(run) * scale)
            end += _MATCH_BYTES * c.is_less(0, run)
        c.put_s64(end, _ADDRESS, 0)
        count = (end - matches) // _MATCH_BYTES
        levels, blocks = data + parts.levels_offset(part), parts.block_count(part)
        c.prefetch(levels)
        c.prefetch(data + parts.postings_offset(part))
        for j in range(count):
            c.prefetch(c.s64(matches + _MATCH_BYTES * j, _ADDRESS))
        prefetch_range(levels, c.least(blocks, _BYTES_AHEAD))
        total = blocks
        for j in range(count):
            size = 2 * parts.run_length(c.s64(matches + _MATCH_BYTES * j, _RUN))
            prefetch_range(c.s64(matches + _MATCH_BYTES * j, _ADDRESS), c.least(size, _BYTES_AHEAD))
            total += size
        self.lines += (total >> 6) + count + 1

    def add_runs(self, i: i64) -> None:
        """Adds up the list's own term and the matches, in a unit in which no sum can overflow."""
        part, matches = self.order.part(i), self.matches + _MATCHES_BYTES * (i & 1)
        blocks = parts.block_count(part)
        top = c.ratio(parts.top_weight(part), parts.mean_weight(part)) * self.order.contribution(i)
        bound, match = top + _TINY, matches
        while c.s64(match, _ADDRESS):
            bound += c.f64(match, _WEIGHT)
            match += _MATCH_BYTES
        self.unit = bound * (1.0 / _TOP_SCORE) * parts.boost(part)
        per_unit = c.ratio(_TOP_SCORE, bound)
        levels = parts.data_of(self.segment, part) + parts.levels_offset(part)
        c.spread(levels, blocks, c.whole(top * per_unit * (1.0 / 255) + 0.5), self.scores)
        match = matches
        while c.s64(match, _ADDRESS):
            address, run = c.s64(match, _ADDRESS), c.s64(match, _RUN)
            per_level = c.whole(c.f64(match, _WEIGHT) * per_unit * (1.0 / 15) + 0.5)
            if parts.is_column(run):
                c.add_column(address, blocks, per_level, self.scores)
            else:
                c.add_run(address, parts.run_length(run), per_level, self.scores)
            match += _MATCH_BYTES
