"""Tests a segment's structures against its rows. Each test follows no offset before bounding it."""

from typing import final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base import layout
from swdb_native.base.bits import chunked_packed, packed_at
from swdb_native.base.layout import CHUNK_BYTES, GROUP_BYTES, LOW_32, SKETCH_TERMS, WINDOW_ROWS
from swdb_native.base.memory import Scratch, element
from swdb_native.impacts.lists import level_weight
from swdb_native.postings import directory
from swdb_native.rows import rows
from swdb_native.wave import parts
from swdb_native.wave.sketches import code_of, sketch_at


def _is_inside(offset: i64, size: i64, total: i64) -> bool:
    """Whether a piece lies within an array of this size, and within one of its chunks."""
    return offset >= 0 and offset + size <= total and offset % CHUNK_BYTES + size <= CHUNK_BYTES


def rows_are_sound(segment: i64, first: i64, end: i64, total: i64, vocabulary: i64) -> bool:
    """`total` is the size of the array of rows."""
    for i in range(first, end):
        span = element(c.s64(segment, layout.SEGMENT_ROW_SPANS), i)
        size = c.right(span, layout.SPAN_SHIFT)
        if not _is_inside(span & layout.SPAN_OFFSET, size + layout.SLACK, total):
            return False
        row = rows.row_at(segment, i)
        if not rows.is_whole(row, row + size) or rows.end_of(row) != row + size:
            return False
        if rows.serial_of(row) != element(c.s64(segment, layout.SEGMENT_SERIALS), i):
            return False
        last = 3.5e38
        for j in range(rows.size_of(row)):
            weight = abs(rows.weight_of(row, j))
            if rows.term_of(row, j) >= vocabulary or not 0 < weight <= last:
                return False
            last = weight
    return True


def sketches_are_sound(segment: i64, first: i64, end: i64) -> bool:
    depth = c.s64(segment, layout.SEGMENT_DEPTH)
    for i in range(first, end):
        row = rows.row_at(segment, i)
        for j in range(depth * SKETCH_TERMS):
            code: i64 = layout.NO_CODE
            if j < rows.size_of(row):
                code = code_of(directory.list_key(rows.term_of(row, j), rows.weight_of(row, j)))
            sketch = sketch_at(segment, i) + layout.SKETCH_BYTES * (j // SKETCH_TERMS)
            if c.u16(sketch, j % SKETCH_TERMS) != code:
                return False
    return True


def graph_is_sound(segment: i64, first: i64, end: i64) -> bool:
    graph, width = c.s64(segment, layout.SEGMENT_GRAPH), c.s64(segment, layout.SEGMENT_WIDTH)
    degree = c.s64(segment, layout.SEGMENT_DEGREE)
    for i in range(first * degree, end * degree):
        if chunked_packed(graph, i, width) >= c.s64(segment, layout.SEGMENT_ROWS):
            return False
    return True


@final
class ListAudit:
    """Holds stored lists to the true ones, which are sorted i64 postings."""

    def __init__(self, segment: i64, impact_bytes: i64, list_bytes: i64, part_count: i64) -> None:
        self.segment = segment
        self.rows = c.s64(segment, layout.SEGMENT_ROWS)
        self.impact_bytes = impact_bytes
        self.list_bytes = list_bytes
        self.part_count = part_count
        self.memory = Scratch()
        # By row, its f32 weight in the list at hand, until the stored list is seen to have it.
        self.weights = self.memory.reserve(4 * self.rows)

    def flaw(self, key: i64, postings: i64, count: i64) -> str:
        """The structure that is wrong for this list, if any is."""
        span = directory.impacts_of(self.segment, key)
        if span >> layout.SPAN_SHIFT != count:
            return "directory"
        self.set_weights(postings, count, LOW_32)
        if not self.impacts_are_sound(span & layout.SPAN_OFFSET, postings, count):
            return "impact lists"
        self.set_weights(postings, count, LOW_32)
        part = directory.first_part(self.segment, key)
        while part >= 0:
            if part >= self.part_count:
                return "directory"
            described = c.at(c.s64(self.segment, layout.SEGMENT_PARTS), layout.PART_BYTES * part)
            if not self.blocks_are_sound(described):
                return "blocks"
            if not self.summaries_are_sound(described):
                return "summaries"
            part = -1 if c.u16(described, layout.PART_LAST) else part + 1
        self.set_weights(postings, count, 0)
        return ""

    def set_weights(self, postings: i64, count: i64, mask: i64) -> None:
        for i in range(count):
            posting = c.s64(postings, i)
            c.put_u32(self.weights, posting & LOW_32, posting >> 32 & mask)

    def take(self, row: i64, bound: float) -> bool:
        """Whether the list has this row, for the first time, with no more than this weight."""
        if row >= self.rows or not 0 < c.f32(self.weights, row) <= bound:
            return False
        c.put_u32(self.weights, row, 0)
        return True

    def bound(self, level: i64) -> float:
        return level_weight(level) * c.f64(self.segment, layout.SEGMENT_LARGEST)

    def impacts_are_sound(self, offset: i64, postings: i64, count: i64) -> bool:
        while True:
            if not _is_inside(offset, GROUP_BYTES, self.impact_bytes):
                return False
            piece = c.at(c.s64(self.segment, layout.SEGMENT_IMPACTS), offset)
            size = GROUP_BYTES * (1 + c.u16(piece, layout.PIECE_GROUPS))
            if not _is_inside(offset, size, self.impact_bytes) or not self.piece_is_sound(piece):
                return False
            following = c.s64(piece, layout.PIECE_NEXT)
            if not following:
                break
            if following <= offset:
                return False
            offset = following
        left_out: i64 = 0
        for i in range(count):
            left_out = c.most(left_out, c.u32(self.weights, c.s64(postings, i) & LOW_32))
        return c.bits_float(left_out) <= self.bound(c.u16(piece, layout.PIECE_PRUNED))

    def piece_is_sound(self, piece: i64) -> bool:
        first, last = (
            WINDOW_ROWS * c.u16(piece, layout.PIECE_WINDOW),
            c.u16(piece, layout.PIECE_TOP),
        )
        for i in range(c.u16(piece, layout.PIECE_GROUPS)):
            group = piece + GROUP_BYTES * (i + 1)
            if c.u16(group, 0) > last:
                return False
            last = c.u16(group, 0)
            for j in range(i64(7)):
                row = c.u16(group, j + 1)
                if row < WINDOW_ROWS and not self.take(first + row, self.bound(last)):
                    return False
        return True

    def data_of(self, part: i64) -> i64:
        return c.at(c.s64(self.segment, layout.SEGMENT_LISTS), c.s64(part, layout.PART_OFFSET))

    def row_of(self, part: i64, i: i64) -> i64:
        width = c.s64(self.segment, layout.SEGMENT_WIDTH)
        return packed_at(8 * (self.data_of(part) + parts.postings_at(part)) + i * width, width)

    def block_start(self, part: i64, block: i64) -> i64:
        starts = parts.starts_of(part, self.data_of(part))
        return c.u16(starts, block) if starts else block

    def has_room(self, part: i64, entries: i64) -> bool:
        size = parts.entries_at(part, c.s64(self.segment, layout.SEGMENT_WIDTH)) + 2 * entries
        return _is_inside(c.s64(part, layout.PART_OFFSET), size + layout.SLACK, self.list_bytes)

    def blocks_are_sound(self, part: i64) -> bool:
        size, blocks = c.u16(part, layout.PART_SIZE), c.u16(part, layout.PART_BLOCKS)
        if not 0 < blocks <= size <= layout.PART_POSTINGS or not self.has_room(part, 0):
            return False
        if self.block_start(part, 0) != 0 or self.block_start(part, blocks) != size:
            return False
        for block in range(blocks):
            if self.block_start(part, block) >= self.block_start(part, block + 1):
                return False
        for i in range(size):
            if not self.take(self.row_of(part, i), c.f32(part, layout.PART_TOP)):
                return False
        return True

    def summaries_are_sound(self, part: i64) -> bool:
        data, buckets = self.data_of(part), c.u16(part, layout.PART_BUCKETS)
        for i in range(4 * buckets):
            run = c.s64(data, i)
            if run and not (
                parts.bucket_at(part, run & 0xFFFF) == parts.BUCKET_BYTES * (i >> 2)
                and self.has_room(part, parts.run_start(run) + parts.run_length(run))
                and self.run_is_sound(part, run)
            ):
                return False
        return buckets > 0

    def run_is_sound(self, part: i64, run: i64) -> bool:
        """A summary is only an estimate, so just the first entry is traced to its rows."""
        blocks, length = c.u16(part, layout.PART_BLOCKS), parts.run_length(run)
        if parts.is_column(run):
            return length == (blocks + 31 >> 5) * 8
        width = c.s64(self.segment, layout.SEGMENT_WIDTH)
        entries = self.data_of(part) + parts.entries_at(part, width) + 2 * parts.run_start(run)
        for i in range(length):
            if c.u16(entries, i) >> 4 >= blocks:
                return False
        return length > 0 and self.block_has(part, c.u16(entries, 0) >> 4, run & 0xFFFF)

    def block_has(self, part: i64, block: i64, code: i64) -> bool:
        for i in range(self.block_start(part, block), self.block_start(part, block + 1)):
            sketch = sketch_at(self.segment, self.row_of(part, i))
            for j in range(i64(SKETCH_TERMS)):
                if c.u16(sketch, j) == code:
                    return True
        return False
