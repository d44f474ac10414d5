"""Sketches: their layout, and how they are read, written and audited.

A row's terms are stored heaviest first, so its first 192 bytes have the 88 that matter most. Its
sketch finds those bytes, and gives the rough weights with which they estimate the row's score:

    u8[9]  a level for each group of entries: their mean weight, in 255ths of the scale
    u16    the scale, as the high half of a float32
    u40    the offset of the row

The groups have 2, 4, 6, 8, 12, 12, 12, 16 and 16 entries. A scale of zero says that the row must be
scored exactly instead. That is so if it has negative weights, if much of it lies past those terms,
or if it lies too near the end of its chunk.
"""

from typing import Final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base import pages, segments
from swdb_native.base.chunked import element, is_inside, span_offset
from swdb_native.kernels.offsets import SKETCH_GROUPS, SKETCH_SCALE, SKETCH_TAIL
from swdb_native.kernels.offsets import SKETCH_TERMS as SKETCH_TERMS
from swdb_native.rows.rows import end_of_id, is_signed, row_at, size_of, weight_of

SKETCH_BYTES: Final = 16
_OFFSET_SHIFT: Final = 24  # The offset starts at this bit of the sketch's second i64.
_ROW_BYTES: Final = 192
_LAST_LEVEL: Final = 8
# A row has no levels if the entries past the sketch hold more than this share of its squared norm.
_MOST_LEFT_OUT: Final = 0.12
# A row that has this many entries past the sketch may well have one of a query's terms among them.
_LONG_TAIL: Final = 32


def sketch_at(table: i64, row: i64) -> i64:
    """Returns the address of a row's sketch. `table` is that of the segment's sketches."""
    return c.at(table, SKETCH_BYTES * row)


def fetch_row(row_data: i64, sketch: i64) -> i64:
    """Returns the address of a sketch's row, and starts to fetch what an estimate reads of it."""
    row = c.at(row_data, c.right(c.s64(sketch, 1), _OFFSET_SHIFT))
    c.prefetch(row)
    c.prefetch(row + 64)
    c.prefetch(row + 127)
    c.prefetch(row + 127 + 64 * c.is_less(0, c.u8(sketch, SKETCH_TAIL)))
    return row


def overlooked(sketch: i64, row: i64) -> float:
    """Returns about the weight that an estimate overlooks if a term lies past the sketch."""
    tail = c.least(c.most(size_of(row) - SKETCH_TERMS, 0), _LONG_TAIL)
    scale = c.bits_float(c.u16(sketch + SKETCH_SCALE, 0) << 16)
    return c.real(c.u8(sketch, _LAST_LEVEL) * tail) * scale * (1 / (255 * _LONG_TAIL))


def verify(segment: i64, row: i64) -> bool:
    """Whether all that an estimate of a row reads is sound."""
    table, row_data = segments.sketches(segment), segments.row_data(segment)
    if not pages.verify(table, SKETCH_BYTES * row, SKETCH_BYTES):
        return False
    sketch = sketch_at(table, row)
    offset = c.right(c.s64(sketch, 1), _OFFSET_SHIFT)
    if not pages.verify(row_data, offset, _ROW_BYTES):
        return False
    address = c.at(row_data, offset)
    is_scored = c.u16(sketch + SKETCH_SCALE, 0) == 0
    return not is_scored or pages.verify(row_data, offset, end_of_id(address) - address)


def write_sketches(segment: i64, first: i64, end: i64) -> None:
    """Fills in the sketches of a range of rows."""
    c.release_gil()
    for row in range(first, end):
        _write(segment, row, sketch_at(segments.sketches(segment), row))
    c.acquire_gil()


def _write(segment: i64, number: i64, sketch: i64) -> None:
    row, offset = row_at(segment, number), span_offset(element(segments.row_spans(segment), number))
    c.put_s64(sketch, 0, 0)
    c.put_s64(sketch, 1, c.left(offset, _OFFSET_SHIFT))
    if is_signed(row) or not is_inside(offset, _ROW_BYTES, segments.row_data_bytes(segment)):
        return
    if size_of(row) > SKETCH_TERMS and _left_out(row) > _MOST_LEFT_OUT:
        return
    size = c.least(size_of(row), SKETCH_TERMS)
    first: i64 = 0
    group: i64 = 0
    while first < size:
        later = c.right(c.left(1, SKETCH_TERMS >> 1) | SKETCH_GROUPS, (first >> 1) + 1)
        end = c.least(first + 2 + 2 * c.lowest_bit(later), size)
        total = 0.0
        for i in range(first, end):
            total += weight_of(row, i)
        mean = c.ratio(total, c.real(end - first))
        if group == 0:
            c.put_u16(sketch + SKETCH_SCALE, 0, c.most(1, c.float_bits(mean) >> 16))
        scale = c.bits_float(c.u16(sketch + SKETCH_SCALE, 0) << 16)
        c.put_u8(sketch, group, c.most(1, c.least(c.whole(c.ratio(255 * mean, scale) + 0.5), 255)))
        first = end
        group += 1


def _left_out(row: i64) -> float:
    squares, sketched = 0.0, 0.0
    for i in range(size_of(row)):
        if i == SKETCH_TERMS:
            sketched = squares
        weight = weight_of(row, i)
        squares += weight * weight
    return 1 - c.ratio(sketched, squares)


def are_sound(segment: i64, first: i64, end: i64) -> bool:
    """Whether the sketches of a range of rows are those that the rows give."""
    memory = bytearray(SKETCH_BYTES)
    for row in range(first, end):
        _write(segment, row, c.address(memory))
        if c.compare(c.address(memory), sketch_at(segments.sketches(segment), row), SKETCH_BYTES):
            return False
    return True
