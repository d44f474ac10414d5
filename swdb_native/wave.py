"""Search of a wave segment: traversal of the pruned lists, then expansion through the graph."""

from typing import Final, final

from mypy_extensions import i64

from swdb_native import directory, layout, parts
from swdb_native import kernels as c
from swdb_native.bits import RowSet, chunked_packed, packed_at
from swdb_native.blocks import BlockQueue
from swdb_native.candidates import Candidates
from swdb_native.layout import LOW_32, PART_BYTES, PART_POSTINGS, SPAN_OFFSET
from swdb_native.memory import Scratch, prefetch_range
from swdb_native.query import Query
from swdb_native.scoring import Scorer
from swdb_native.sketches import code_of
from swdb_native.sorting import sort_descending
from swdb_native.top import HIT_PLACE

# Summaries are scored with the query's heaviest terms. A light term adds little to a block's score,
# yet is often common, and so has long runs.
_SUMMARY_TERMS: Final = 48
_SUMMARY_SHARE: Final = 0.06
# A block that scores this much over the threshold is visited at once, to raise the floor early.
_SURE: Final = 1.15
_BYTES_AHEAD: Final = 2048
# A block in the queue is `postings << _SIZE_SHIFT | address of its first posting's first bit`.
_SIZE_SHIFT: Final = 51
_RUN_BYTES: Final = 24
_RUNS_BYTES: Final = _RUN_BYTES * (_SUMMARY_TERMS + 1)
# Rounding each step up can add 128 for the list's own term, and 8 for each other.
_TOP_SCORE: Final = 32_000.0
_TINY: Final = 1e-60


@final
class WaveSearch:
    def __init__(self, query: Query, scorer: Scorer) -> None:
        self.query = query
        self.scorer = scorer
        self.candidates = Candidates(query, scorer)
        self.queue = BlockQueue()
        self.expanded = RowSet()
        self.memory = Scratch()
        self.scores = self.memory.reserve(8 * PART_POSTINGS + 8 * _SUMMARY_TERMS + 2 * _RUNS_BYTES + 1024)
        self.chosen = self.scores + 4 * PART_POSTINGS + 256
        self.codes = self.chosen + 4 * PART_POSTINGS + 64
        self.runs = self.codes + 8 * _SUMMARY_TERMS
        self.route_memory = Scratch()
        # The parts to visit, each as `promise bits << 32 | number in the array of parts`.
        self.route: i64 = 0
        self.terms: i64 = 0
        self.unit = 0.0
        self.n_columns: i64 = 0
        self.n_entries: i64 = 0
        self.n_runs: i64 = 0
        self.n_parts: i64 = 0
        self.n_postings: i64 = 0
        self.n_pushed: i64 = 0
        self.n_sketches: i64 = 0
        self.n_rows: i64 = 0
        self.segment: i64 = 0
        self.width: i64 = 0

    def reserve(self, rows: i64, k: i64, terms: i64) -> None:
        self.candidates.reserve(rows, k)
        self.expanded.reserve(rows)
        self.route = self.route_memory.reserve(16 * terms * (rows // PART_POSTINGS + 1))

    def start(self, step: i64) -> None:
        self.segment = c.s64(step, layout.STEP_SEGMENT)
        self.width = c.s64(self.segment, layout.SEGMENT_WIDTH)
        self.candidates.start(self.segment, c.s64(step, layout.STEP_ALLOWED))

    def search(self, step: i64) -> None:
        self.start(step)
        sketch_factor = c.f64(step, layout.STEP_SKETCH_FACTOR)
        traversing = c.s64(step, layout.STEP_METHOD) == layout.TRAVERSE
        if traversing:
            self.traverse(step, c.s64(step, layout.STEP_QUERY_CUT))
            if self.candidates.rough.floor == 0 and c.s64(step, layout.STEP_QUERY_CUT) < self.query.size:
                self.traverse(step, self.query.size)
        if not traversing or self.is_too_deep(c.s64(step, layout.STEP_DEEPEST)):
            self.candidates.add_all(c.s64(self.segment, layout.SEGMENT_ROWS))
            traversing = False
        self.candidates.settle(sketch_factor)
        if self.scorer.top.floor <= 0:
            self.exhaust()
        elif traversing:
            self.expand(c.s64(step, layout.STEP_N_KNN), c.s64(step, layout.STEP_HOPS), sketch_factor)
        self.n_pushed += self.queue.size
        self.n_sketches += self.candidates.seen.size
        self.n_rows += self.scorer.taken.size

    def traverse(self, step: i64, query_cut: i64) -> None:
        """Visits the blocks whose summaries score within `heap_factor` of the k-th best row."""
        rough, heap_factor = self.candidates.rough, c.f64(step, layout.STEP_HEAP_FACTOR)
        list_factor = c.f64(step, layout.STEP_LIST_FACTOR)
        size = self.plan_route(query_cut)
        self.queue.clear()
        # Three parts are in flight: one's buckets, the next one's runs, and the one being scored.
        for i in range(c.least(size, 2)):
            self.fetch_buckets(i)
        if size:
            self.fetch_runs(0)
        for i in range(size):
            if self.promise(i) < list_factor * rough.floor:
                break
            if i + 2 < size and self.promise(i + 2) >= list_factor * rough.floor:
                self.fetch_buckets(i + 2)
            if i + 1 < size and self.promise(i + 1) >= list_factor * rough.floor:
                self.fetch_runs(i + 1)
            self.score_summaries(i)
            if c.s64(step, layout.STEP_ORDERED):
                self.queue_blocks(self.part(i), heap_factor)
            else:
                self.visit_as_stored(self.part(i), heap_factor)
        self.visit_queued(heap_factor)
        self.candidates.sketch_all()

    def plan_route(self, query_cut: i64) -> i64:
        """Orders the parts of the heaviest terms' lists by what a posting adds to a score."""
        query, segment = self.query, self.segment
        cut, descriptors = c.least(query_cut, query.size), c.s64(segment, layout.SEGMENT_PARTS)
        for i in range(cut):
            directory.prefetch(segment, query.key(i))
        self.terms = c.least(query.size, _SUMMARY_TERMS)
        while query.share(self.terms - 1) < _SUMMARY_SHARE:
            self.terms -= 1
        for i in range(self.terms):
            c.put_s64(self.codes, i, code_of(query.key(i)))
        for i in range(cut):
            first = directory.look_up(segment, query.key(i)) & SPAN_OFFSET
            c.prefetch(c.at(descriptors, PART_BYTES * first))
        size: i64 = 0
        for i in range(cut):
            value = directory.look_up(segment, query.key(i))
            number, weight = value & SPAN_OFFSET, c.ratio(query.share(i), query.largest)
            while value:
                part = c.at(descriptors, PART_BYTES * number)
                promise = weight * c.f32(part, layout.PART_MEAN)
                c.put_s64(self.route, size, c.float_bits(promise) << 32 | number)
                size += 1
                number += 1
                if c.u16(part, layout.PART_LAST):
                    break
        sort_descending(self.route, size, self.route + 8 * size)
        return size

    def is_too_deep(self, deepest: i64) -> bool:
        """Whether a filter has turned away so many better rows that the hits may all be pruned."""
        return deepest > 0 and self.queue.count_from(self.candidates.rough.floor) > deepest

    def promise(self, i: i64) -> float:
        return c.bits_float(c.s64(self.route, i) >> 32)

    def part(self, i: i64) -> i64:
        number = c.s64(self.route, i) & LOW_32
        return c.at(c.s64(self.segment, layout.SEGMENT_PARTS), PART_BYTES * number)

    def data(self, part: i64) -> i64:
        return c.at(c.s64(self.segment, layout.SEGMENT_LISTS), c.s64(part, layout.PART_OFFSET))

    def fetch_buckets(self, i: i64) -> None:
        part = self.part(i)
        data = self.data(part)
        for j in range(self.terms):
            c.prefetch(data + parts.bucket_at(part, c.s64(self.codes, j)))

    def fetch_runs(self, i: i64) -> None:
        """Lists the part's runs that the query has terms for: address, length and step of each."""
        part, runs = self.part(i), self.runs + _RUNS_BYTES * (i & 1)
        data, codes = self.data(part), self.codes
        entries = data + parts.entries_at(part, self.width)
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
        c.prefetch(data + parts.levels_at(part))
        c.prefetch(data + parts.postings_at(part))
        for j in range(count):
            c.prefetch(c.s64(runs + _RUN_BYTES * j, 0))
        prefetch_range(data + parts.levels_at(part), c.least(c.u16(part, layout.PART_BLOCKS), _BYTES_AHEAD))
        for j in range(count):
            size = 2 * parts.run_length(c.s64(runs + _RUN_BYTES * j, 1))
            prefetch_range(c.s64(runs + _RUN_BYTES * j, 0), c.least(size, _BYTES_AHEAD))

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
                self.n_columns += 1
            else:
                c.add_run(c.s64(run, 0), parts.run_length(c.s64(run, 1)), step, self.scores)
                self.n_entries += parts.run_length(c.s64(run, 1))
                self.n_runs += 1
            run += _RUN_BYTES
        self.n_parts += 1
        self.n_postings += blocks

    def in_units(self, estimate: float) -> i64:
        if estimate >= _TOP_SCORE * self.unit:
            return 1 << 15
        return c.whole(c.ratio(estimate, self.unit))

    def queue_blocks(self, part: i64, heap_factor: float) -> None:
        """Ordered traversal. Only the blocks that are sure to raise the floor are visited now."""
        rough = self.candidates.rough
        if not self.queue.has_room_for_a_part():
            self.visit_queued(heap_factor)
            self.queue.clear()
        band: i64 = 0
        if rough.floor == 0:
            band = c.best_block(self.scores, c.u16(part, layout.PART_BLOCKS))
        while rough.floor == 0 and band:
            band = band * 3 >> 2
            self.push(part, band)
            self.visit_queued(0.0)
            self.candidates.sketch_all()
        self.push(part, self.in_units(heap_factor * rough.floor))
        self.visit_queued(heap_factor * _SURE)

    def push(self, part: i64, floor: i64) -> None:
        scores, chosen, data, unit = self.scores, self.chosen, self.data(part), self.unit
        postings, starts, width = data + parts.postings_at(part), parts.starts_of(part, data), self.width
        for i in range(c.select_blocks(scores, c.u16(part, layout.PART_BLOCKS), floor, chosen)):
            number = c.u32(chosen, i)
            block = _block(postings, starts, number, width)
            c.prefetch((block & (1 << _SIZE_SHIFT) - 1) >> 3)
            self.queue.push(c.float_bits(c.real(c.s16(scores, number)) * unit), block)
            c.put_s16(scores, number, -1)

    def visit_queued(self, factor: float) -> None:
        while True:
            block = self.queue.pop(factor * self.candidates.rough.floor)
            if block < 0:
                return
            self.visit(block)

    def visit_as_stored(self, part: i64, heap_factor: float) -> None:
        rough, blocks = self.candidates.rough, c.u16(part, layout.PART_BLOCKS)
        postings = self.data(part) + parts.postings_at(part)
        starts = parts.starts_of(part, self.data(part))
        for i in range(c.select_blocks(self.scores, blocks, self.in_units(heap_factor * rough.floor), self.chosen)):
            number = c.u32(self.chosen, i)
            if c.s16(self.scores, number) >= self.in_units(heap_factor * rough.floor):
                self.visit(_block(postings, starts, number, self.width))

    def visit(self, block: i64) -> None:
        bit = block & (1 << _SIZE_SHIFT) - 1
        for i in range((block >> _SIZE_SHIFT) + 1):
            self.candidates.add(packed_at(bit + i * self.width, self.width))
        self.candidates.advance()

    def expand(self, n_knn: i64, hops: i64, sketch_factor: float) -> None:
        """Scores the graph neighbours of the top k, and then those of the rows that this adds."""
        top, expanded = self.scorer.top, self.expanded
        graph = c.s64(self.segment, layout.SEGMENT_GRAPH)
        degree = c.s64(self.segment, layout.SEGMENT_DEGREE)
        edges = c.least(n_knn, degree)
        expanded.clear()
        while hops and edges:
            first = expanded.size
            for i in range(top.size):
                place = c.s64(top.hit(i), HIT_PLACE)
                if place >> 32 == self.scorer.step and expanded.add(place & LOW_32):
                    edge = c.at(graph, (place & LOW_32) * degree * self.width >> 3)
                    prefetch_range(edge, (edges * self.width >> 3) + 1)
            if first == expanded.size:
                return
            for i in range(first, expanded.size):
                for j in range(edges):
                    edge = c.u32(expanded.rows, i) * degree + j
                    self.candidates.add(chunked_packed(graph, edge, self.width))
            self.candidates.settle(sketch_factor)
            hops -= 1

    def exhaust(self) -> None:
        """Scores every row that shares a term, as there are too few hits that score above zero."""
        descriptors = c.s64(self.segment, layout.SEGMENT_PARTS)
        for i in range(2 * self.query.size):
            value = directory.look_up(self.segment, 2 * self.query.term(i >> 1) + (i & 1))
            number = value & SPAN_OFFSET
            while value:
                part = c.at(descriptors, PART_BYTES * number)
                if c.f32(part, layout.PART_PRUNED) > 0:
                    self.scorer.scan()
                    return
                bit = 8 * (self.data(part) + parts.postings_at(part))
                for j in range(c.u16(part, layout.PART_SIZE)):
                    self.scorer.add(packed_at(bit + j * self.width, self.width))
                self.scorer.flush()
                number += 1
                if c.u16(part, layout.PART_LAST):
                    break


def _block(postings: i64, starts: i64, number: i64, width: i64) -> i64:
    """A block as the queue holds it."""
    if not starts:
        return 8 * postings + number * width
    first, end = c.u16(starts, number), c.u16(starts, number + 1)
    return (end - first - 1) << _SIZE_SHIFT | 8 * postings + first * width
