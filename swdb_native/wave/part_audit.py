"""Checks a list's parts against its true postings. No offset is followed before it is bounded."""

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base import segments
from swdb_native.base.bits import packed_at
from swdb_native.base.chunked import SLACK, is_inside
from swdb_native.postings import directory
from swdb_native.postings.checklist import Checklist
from swdb_native.rows.rows import row_at, size_of
from swdb_native.wave import parts
from swdb_native.wave.entries import code_at


def flaw(segment: i64, key: i64, expected: Checklist) -> str:
    """Returns the name of the structure that is wrong for this list, or an empty string."""
    number = directory.first_part(segment, key)
    while number >= 0:
        if number >= parts.part_count(segment):
            return "directory"
        part = parts.part_at(segment, number)
        if not _blocks_are_sound(segment, part, expected):
            return "blocks"
        if not _summaries_are_sound(segment, part):
            return "summaries"
        number = -1 if parts.is_last(part) else number + 1
    return ""


def _blocks_are_sound(segment: i64, part: i64, expected: Checklist) -> bool:
    size, blocks = parts.posting_count(part), parts.block_count(part)
    if not 0 < blocks <= size <= parts.PART_POSTINGS or not _has_room(segment, part, 0):
        return False
    if _block_start(segment, part, 0) != 0 or _block_start(segment, part, blocks) != size:
        return False
    for block in range(blocks):
        if _block_start(segment, part, block) >= _block_start(segment, part, block + 1):
            return False
    for i in range(size):
        row = _row(segment, part, i)
        if not expected.tick(row, parts.top_weight(part)):
            return False
    return True


def _summaries_are_sound(segment: i64, part: i64) -> bool:
    data = parts.data_of(segment, part)
    for i in range(parts.BUCKET_SLOTS * parts.bucket_count(part)):
        run, bucket = c.s64(data, i), parts.BUCKET_BYTES * (i // parts.BUCKET_SLOTS)
        if run and not (
            parts.bucket_offset(part, parts.run_code(run)) == bucket
            and _has_room(segment, part, parts.run_start(run) + parts.run_length(run))
            and _run_is_sound(segment, part, run)
        ):
            return False
    return parts.bucket_count(part) > 0


def _run_is_sound(segment: i64, part: i64, run: i64) -> bool:
    """A summary is only an estimate, so only the run's first entry is traced back to the rows."""
    blocks, length = parts.block_count(part), parts.run_length(run)
    if parts.is_column(run):
        return length == parts.column_length(blocks)
    runs = parts.data_of(segment, part) + parts.runs_offset(part, segments.row_bits(segment))
    entries = runs + 2 * parts.run_start(run)
    for i in range(length):
        if parts.entry_block(entries, i) >= blocks:
            return False
    return length > 0 and _has(segment, part, parts.entry_block(entries, 0), parts.run_code(run))


def _has(segment: i64, part: i64, block: i64, code: i64) -> bool:
    """Whether some row in the block has this code."""
    for i in range(_block_start(segment, part, block), _block_start(segment, part, block + 1)):
        row = row_at(segment, _row(segment, part, i))
        for j in range(size_of(row)):
            if code_at(row, j) == code:
                return True
    return False


def _has_room(segment: i64, part: i64, runs_length: i64) -> bool:
    size = parts.runs_offset(part, segments.row_bits(segment)) + 2 * runs_length
    return is_inside(parts.offset_of(part), size + SLACK, segments.lists_bytes(segment))


def _block_start(segment: i64, part: i64, block: i64) -> i64:
    starts = parts.starts_of(part, parts.data_of(segment, part))
    return c.u16(starts, block) if starts else block


def _row(segment: i64, part: i64, i: i64) -> i64:
    postings = parts.data_of(segment, part) + parts.postings_offset(part)
    return packed_at(8 * postings + i * segments.row_bits(segment), segments.row_bits(segment))
