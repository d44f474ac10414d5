"""The parts that a query visits, most promising first, and the scores of their summaries."""

from typing import Final, final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base import layout
from swdb_native.base.layout import LOW_32, PART_BYTES, PART_POSTINGS
from swdb_native.base.memory import Scratch, prefetch_range
from swdb_native.base.sorting import sort_descending
from swdb_native.postings import directory
from swdb_native.scoring.query import Query
from swdb_native.wave import parts
from swdb_native.wave.sketches import code_of

# Summaries are scored with the query's heaviest terms. A light term adds little to a block's score,
# yet is often common, and so has long runs.
_SUMMARY_TERMS: Final = 48
_SUMMARY_SHARE: Final = 0.06
_BYTES_AHEAD: Final = 2048
# A run that the query has a term for: its address, its slot in the bucket, and its f64 weight.
_RUN_BYTES: Final = 24
_RUNS_BYTES: Final = _RUN_BYTES * (_SUMMARY_TERMS + 1)
# Rounding each step up can add 128 for the list's own term, and 8 for each other.
_TOP_SCORE: Final = 32_000.0
_TINY: Final = 1e-60


@final
class Route:
    """Stop i is read in three stages, so that several are in flight: buckets, runs, scores."""

    def __init__(self, query: Query) -> None:
        self.query = query
        self.memory = Scratch()
        self.stops_memory = Scratch()
        self.codes = self.memory.reserve(2 * PART_POSTINGS + 8 * _SUMMARY_TERMS + 3 * _RUNS_BYTES)
        self.runs = self.codes + 8 * _SUMMARY_TERMS
        self.scores = self.runs + 2 * _RUNS_BYTES + 63 & -64
        # The parts to visit, each as `promise bits << 32 | number in the array of parts`.
        self.stops: i64 = 0
        self.terms: i64 = 0
        self.unit = 0.0
        self.segment: i64 = 0
        self.lines: i64 = 0  # How many cache lines of parts have been read, ever.

    def reserve(self, rows: i64, terms: i64) -> None:
        self.stops = self.stops_memory.reserve(16 * terms * (rows // PART_POSTINGS + 1))

    def plan(self, segment: i64, query_cut: i64, lightest: float) -> i64:
        """Orders the parts of the heaviest terms' lists by what a posting adds to a score.

        Terms under the share `lightest` of the heaviest are left out.
        """
        query, self.segment = self.query, segment
        cut, descriptors = c.least(query_cut, query.size), c.s64(segment, layout.SEGMENT_PARTS)
        while cut > 1 and query.share(cut - 1) < lightest:
            cut -= 1
        for i in range(cut):
            directory.prefetch(segment, query.key(i))
        self.terms = c.least(query.size, _SUMMARY_TERMS)
        while query.share(self.terms - 1) < _SUMMARY_SHARE:
            self.terms -= 1
        for i in range(self.terms):
            c.put_s64(self.codes, i, code_of(query.key(i)))
        for i in range(cut):
            number = c.most(0, directory.first_part(segment, query.key(i)))
            c.prefetch(c.at(descriptors, PART_BYTES * number))
        size: i64 = 0
        for i in range(cut):
            number = directory.first_part(segment, query.key(i))
            weight = c.ratio(query.share(i), query.largest)
            while number >= 0:
                part = c.at(descriptors, PART_BYTES * number)
                promise = weight * c.f32(part, layout.PART_MEAN)
                c.put_s64(self.stops, size, c.float_bits(promise) << 32 | number)
                size += 1
                number += 1
                if c.u16(part, layout.PART_LAST):
                    break
        sort_descending(self.stops, size, self.stops + 8 * size)
        self.lines += 2 * cut
        return size

    def promise(self, i: i64) -> float:
        return c.bits_float(c.s64(self.stops, i) >> 32)

    def part(self, i: i64) -> i64:
        number = c.s64(self.stops, i) & LOW_32
        return c.at(c.s64(self.segment, layout.SEGMENT_PARTS), PART_BYTES * number)

    def data(self, part: i64) -> i64:
        return c.at(c.s64(self.segment, layout.SEGMENT_LISTS), c.s64(part, layout.PART_OFFSET))

    def fetch_buckets(self, i: i64) -> None:
        part = self.part(i)
        data = self.data(part)
        for j in range(self.terms):
            c.prefetch(data + parts.bucket_at(part, c.s64(self.codes, j)))
        self.lines += c.least(self.terms, c.u16(part, layout.PART_BUCKETS))

    def fetch_runs(self, i: i64) -> None:
        """Lists the part's runs that the query has terms for."""
        part, runs = self.part(i), self.runs + _RUNS_BYTES * (i & 1)
        data, codes = self.data(part), self.codes
        entries = data + parts.entries_at(part, c.s64(self.segment, layout.SEGMENT_WIDTH))
        scale = c.ratio(c.f64(self.segment, layout.SEGMENT_LARGEST), self.query.largest)
        end = runs
        for j in range(self.terms):
            run = parts.find_run(data + parts.bucket_at(part, c.s64(codes, j)), c.s64(codes, j))
            c.put_s64(end, 0, entries + 2 * parts.run_start(run))
            c.put_s64(end, 1, run)
            c.put_f64(end, 2, self.query.share(j) * parts.run_scale(run) * scale)
            end += _RUN_BYTES * c.is_less(0, run)
        c.put_s64(end, 0, 0)
        count = (end - runs) // _RUN_BYTES
        levels, blocks = data + parts.levels_at(part), c.u16(part, layout.PART_BLOCKS)
        c.prefetch(levels)
        c.prefetch(data + parts.postings_at(part))
        for j in range(count):
            c.prefetch(c.s64(runs + _RUN_BYTES * j, 0))
        prefetch_range(levels, c.least(blocks, _BYTES_AHEAD))
        total = blocks
        for j in range(count):
            size = 2 * parts.run_length(c.s64(runs + _RUN_BYTES * j, 1))
            prefetch_range(c.s64(runs + _RUN_BYTES * j, 0), c.least(size, _BYTES_AHEAD))
            total += size
        self.lines += (total >> 6) + count + 1

    def score_summaries(self, i: i64) -> None:
        """Scores are 15-bit integers, in a unit chosen so that none can overflow."""
        part, runs = self.part(i), self.runs + _RUNS_BYTES * (i & 1)
        blocks = c.u16(part, layout.PART_BLOCKS)
        top = c.ratio(c.f32(part, layout.PART_TOP), c.f32(part, layout.PART_MEAN)) * self.promise(i)
        bound, run = top + _TINY, runs
        while c.s64(run, 0):
            bound += c.f64(run, 2)
            run += _RUN_BYTES
        self.unit = bound * (1.0 / _TOP_SCORE) * c.f32(part, layout.PART_BOOST)
        per_unit = c.ratio(_TOP_SCORE, bound)
        levels = self.data(part) + parts.levels_at(part)
        c.spread(levels, blocks, c.whole(top * per_unit * (1.0 / 255) + 0.5), self.scores)
        run = runs
        while c.s64(run, 0):
            step = c.whole(c.f64(run, 2) * per_unit * (1.0 / 15) + 0.5)
            if parts.is_column(c.s64(run, 1)):
                c.add_column(c.s64(run, 0), blocks, step, self.scores)
            else:
                c.add_run(c.s64(run, 0), parts.run_length(c.s64(run, 1)), step, self.scores)
            run += _RUN_BYTES

    def in_units(self, estimate: float) -> i64:
        if estimate >= _TOP_SCORE * self.unit:
            return 1 << 15
        return c.whole(c.ratio(estimate, self.unit))
