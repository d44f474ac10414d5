"""The layout of a part: up to 4,096 postings of one list, in blocks, with the blocks' summaries.

A pruned list is cut by weight into parts, so that the scores of one part's blocks fit the L1 cache.
An argument named `part` is the address of a part's descriptor, and `data` is that of its contents:

    buckets   a hash table of the runs, with four i64 slots in each bucket
    levels    a u8 for each block: its weight for the list's own term, in 255ths of the top weight
    starts    a u16 for each block and one more, unless every block is one posting
    postings  packed row numbers, in the order of the blocks
    runs      the summaries, stored by code, so that a query reads only those of its own terms

A *run* holds every block's weight for one code, in 15ths of the run's scale. It is a list of u16
entries, `block << 4 | level`. If many blocks have the code, it is a *column* instead, with four
bits for every block. From the lowest bit, a run's slot has 16 bits of code, 16 of scale, 19 of
start, 11 of length, and one that marks a column.

`part_writer.py` decides what goes into a part, and `part_audit.py` checks it.
"""

from typing import Final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base import segments
from swdb_native.base.chunked import span_offset

PART_POSTINGS: Final = 4096
# Summaries are made from this many of the heaviest entries of each row.
SUMMARY_TERMS: Final = 56
DESCRIPTOR_BYTES: Final = 32
BUCKET_SLOTS: Final = 4
BUCKET_BYTES: Final = 8 * BUCKET_SLOTS

# These are the fields of a descriptor, by index as i64,
_OFFSET: Final = 0
# as u16,
_SIZE: Final = 4
_BLOCKS: Final = 5
_BUCKETS: Final = 6
_IS_LAST: Final = 7
# and as f32.
_TOP: Final = 4
_MEAN: Final = 5
_BOOST: Final = 6

_START_SHIFT: Final = 32
_LENGTH_SHIFT: Final = 51
_COLUMN_SHIFT: Final = 62


def part_at(segment: i64, number: i64) -> i64:
    return c.at(segments.parts(segment), DESCRIPTOR_BYTES * number)


def part_count(segment: i64) -> i64:
    return c.quotient(segments.parts_bytes(segment), DESCRIPTOR_BYTES)


def offset_of(part: i64) -> i64:
    """Returns the offset of the part's data in the segment's array of lists."""
    return c.s64(part, _OFFSET)


def data_of(segment: i64, part: i64) -> i64:
    return c.at(segments.lists(segment), c.s64(part, _OFFSET))


def posting_count(part: i64) -> i64:
    return c.u16(part, _SIZE)


def block_count(part: i64) -> i64:
    return c.u16(part, _BLOCKS)


def bucket_count(part: i64) -> i64:
    return c.u16(part, _BUCKETS)


def is_last(part: i64) -> bool:
    """Whether this is the last part of its list."""
    return c.u16(part, _IS_LAST) != 0


def top_weight(part: i64) -> float:
    return c.f32(part, _TOP)


def mean_weight(part: i64) -> float:
    return c.f32(part, _MEAN)


def boost(part: i64) -> float:
    """Returns the factor on the blocks' scores that makes up for what their summaries leave out."""
    return c.f32(part, _BOOST)


# A descriptor is filled in three stages: before, while and after its data is written.


def describe(sizes: object, lasts: object, count: i64, descriptors: object) -> None:
    """Starts zeroed descriptors, from each part's i64 size and whether it ends its list (u8)."""
    size, last, out = c.address(sizes), c.address(lasts), c.address(descriptors)
    for i in range(count):
        c.put_u16(out + DESCRIPTOR_BYTES * i, _SIZE, c.s64(size, i))
        c.put_u16(out + DESCRIPTOR_BYTES * i, _IS_LAST, c.u8(last, i))


def set_weights(part: i64, top: float, mean: float) -> None:
    c.put_f32(part, _TOP, top)
    c.put_f32(part, _MEAN, mean)


def set_block_count(part: i64, blocks: i64) -> None:
    c.put_u16(part, _BLOCKS, blocks)


def set_bucket_count(part: i64, buckets: i64) -> None:
    c.put_u16(part, _BUCKETS, buckets)


def place(spans: object, boosts: object, count: i64, descriptors: object) -> None:
    """Completes descriptors, from the span of each part's data and its f64 boost."""
    span, factor, out = c.address(spans), c.address(boosts), c.address(descriptors)
    for i in range(count):
        c.put_s64(out + DESCRIPTOR_BYTES * i, _OFFSET, span_offset(c.s64(span, i)))
        c.put_f32(out + DESCRIPTOR_BYTES * i, _BOOST, c.f64(factor, i))


# Each function whose name ends in `_offset` returns a byte offset in the part's data.


def bucket_offset(part: i64, code: i64) -> i64:
    return BUCKET_BYTES * c.slot(code, c.u16(part, _BUCKETS))


def levels_offset(part: i64) -> i64:
    return BUCKET_BYTES * c.u16(part, _BUCKETS)


def starts_offset(part: i64) -> i64:
    return levels_offset(part) + c.u16(part, _BLOCKS)


def postings_offset(part: i64) -> i64:
    blocks = c.u16(part, _BLOCKS)
    return starts_offset(part) + c.is_less(blocks, c.u16(part, _SIZE)) * (2 * blocks + 2)


def runs_offset(part: i64, row_bits: i64) -> i64:
    return postings_offset(part) + (c.u16(part, _SIZE) * row_bits + 7 >> 3) + 1 & -2


def starts_of(part: i64, data: i64) -> i64:
    """Returns the address of the blocks' starts, or 0 if every block is one posting."""
    if c.u16(part, _BLOCKS) < c.u16(part, _SIZE):
        return data + starts_offset(part)
    return 0


def most_bytes(parts: int, postings: int) -> int:
    """Returns an upper bound on the size of the data of some parts."""
    return 2 * BUCKET_BYTES * parts + postings * (8 + SUMMARY_TERMS * 14)


# An argument named `run` is the i64 in a run's slot.


def find_run(bucket: i64, code: i64) -> i64:
    """Returns the run of a code, or 0. Whether it has one is unpredictable, so nothing branches."""
    run: i64 = 0
    for i in range(i64(BUCKET_SLOTS)):
        slot = c.s64(bucket, i)
        run |= slot & -c.is_less(slot & 0xFFFF ^ code, 1)
    return run


def run_code(run: i64) -> i64:
    return run & 0xFFFF


def run_scale(run: i64) -> float:
    """Returns the run's scale, as a share of the segment's largest weight."""
    return c.bits_float(run & 0xFFFF0000)


def run_start(run: i64) -> i64:
    """Returns where the run starts among the runs, counted in u16."""
    return run >> _START_SHIFT & (1 << _LENGTH_SHIFT - _START_SHIFT) - 1


def run_length(run: i64) -> i64:
    """Returns the length of a run or a column, counted in u16."""
    return run >> _LENGTH_SHIFT & (1 << _COLUMN_SHIFT - _LENGTH_SHIFT) - 1


def is_column(run: i64) -> bool:
    return run >> _COLUMN_SHIFT != 0


def column_length(blocks: i64) -> i64:
    return (blocks + 31 >> 5) * 8


def make_run(code: i64, top_bits: i64, length: i64, column: bool) -> i64:
    """Returns a run that starts at 0. `top_bits` are those of its largest weight, as a float32.

    Runs compare as numbers by their length, with columns above all others.
    """
    run = length << _LENGTH_SHIFT | top_bits + 0xFFFF & 0xFFFF0000 | code
    if column:
        run |= c.left(1, _COLUMN_SHIFT)
    return run


def moved(run: i64, distance: i64) -> i64:
    """Returns the run with its start moved on by so many u16."""
    return run + (distance << _START_SHIFT)


def entry_block(entries: i64, i: i64) -> i64:
    return c.u16(entries, i) >> 4


def put_entry(entries: i64, i: i64, block: i64, level: i64) -> None:
    c.put_u16(entries, i, block << 4 | level)


def put_in_column(column: i64, block: i64, level: i64) -> None:
    """Each 16 bytes hold 16 blocks in their low four bits, and the next 16 in their high four."""
    byte = column + (block >> 5 << 4) + (block & 15)
    c.put_u8(byte, 0, c.u8(byte, 0) | level << (block >> 2 & 4))
