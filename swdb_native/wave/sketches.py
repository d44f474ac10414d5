"""Sketches: their layout, and how they are read, written and audited.

A sketch holds a row's 56 heaviest entries in one aligned pair of cache lines, so that the row's
score can be estimated cheaply:

    u16[56]  the code of each entry, or `NO_CODE`
    u8[14]   a level for each four entries: their mean weight, in 255ths of the scale
    u16      the scale, as the high half of a float32

In a segment of long rows, a second sketch of the next heaviest entries follows the first.
"""

from typing import Final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base import segments
from swdb_native.kernels.offsets import SKETCH_LEVELS, SKETCH_SCALE
from swdb_native.kernels.offsets import SKETCH_TERMS as SKETCH_TERMS
from swdb_native.postings.keys import NO_CODE, code_of, list_key
from swdb_native.rows.rows import row_at, size_of, term_of, weight_of

SKETCH_BYTES: Final = 128


def sketch_at(segment: i64, row: i64) -> i64:
    """Returns the address of a row's first sketch."""
    return c.at(segments.sketches(segment), bytes_per_row(segment) * row)


def bytes_per_row(segment: i64) -> i64:
    return SKETCH_BYTES * segments.sketches_per_row(segment)


def prefetch(sketch: i64) -> None:
    c.prefetch(sketch)
    c.prefetch(sketch + 64)


def code_at(sketch: i64, i: i64) -> i64:
    return c.u16(sketch, i)


def level_at(sketch: i64, i: i64) -> i64:
    return c.u8(sketch + SKETCH_LEVELS, i >> 2)


def weight_per_level(sketch: i64) -> float:
    return c.bits_float(c.u16(sketch + SKETCH_SCALE, 0) << 16) * (1.0 / 255)


def write_sketches(segment: i64, first: i64, end: i64) -> None:
    """Fills in the sketches of a range of rows."""
    c.release_gil()
    for row in range(first, end):
        for i in range(segments.sketches_per_row(segment)):
            sketch = sketch_at(segment, row) + SKETCH_BYTES * i
            _write(row_at(segment, row), SKETCH_TERMS * i, sketch)
    c.acquire_gil()


def _write(row: i64, skip: i64, sketch: i64) -> None:
    size = c.most(0, c.least(size_of(row) - skip, SKETCH_TERMS))
    c.fill(sketch, 0xFF, SKETCH_LEVELS)
    c.fill(sketch + SKETCH_LEVELS, 0, SKETCH_BYTES - SKETCH_LEVELS)
    for group in range((size + 3) >> 2):
        first, end = 4 * group, c.least(4 * group + 4, size)
        total = 0.0
        for i in range(first, end):
            weight = weight_of(row, skip + i)
            c.put_u16(sketch, i, code_of(list_key(term_of(row, skip + i), weight)))
            total += abs(weight)
        mean = c.ratio(total, c.real(end - first))
        if group == 0:
            c.put_u16(sketch + SKETCH_SCALE, 0, c.most(1, c.float_bits(mean) >> 16))
        level = c.whole(c.ratio(mean, weight_per_level(sketch)) + 0.5)
        c.put_u8(sketch + SKETCH_LEVELS, group, c.most(1, c.least(level, 255)))


def are_sound(segment: i64, first: i64, end: i64) -> bool:
    """Whether the sketches of a range of rows have the codes of those rows' heaviest entries."""
    for i in range(first, end):
        row = row_at(segment, i)
        for j in range(segments.sketches_per_row(segment) * SKETCH_TERMS):
            code: i64 = NO_CODE
            if j < size_of(row):
                code = code_of(list_key(term_of(row, j), weight_of(row, j)))
            sketch = sketch_at(segment, i) + SKETCH_BYTES * (j // SKETCH_TERMS)
            if code_at(sketch, j % SKETCH_TERMS) != code:
                return False
    return True
