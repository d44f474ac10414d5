"""Sketches: each row's heaviest terms, in one aligned pair of cache lines."""

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base import layout
from swdb_native.base.layout import NO_CODE, SKETCH_BYTES, SKETCH_LEVELS, SKETCH_SCALE, SKETCH_TERMS
from swdb_native.postings.directory import list_key
from swdb_native.rows.rows import row_at, size_of, term_of, weight_of


def code_of(key: i64) -> i64:
    """A list key in 16 bits. Past 32,768 terms some share a code, which only blurs estimates."""
    return c.least((key >> 1 ^ key << 15 & 0x8000) & 0xFFFF, NO_CODE - 1)


def step_of(sketch: i64) -> float:
    """The weight of level 1."""
    return c.bits_float(c.u16(sketch + SKETCH_SCALE, 0) << 16) * (1.0 / 255)


def level_of(sketch: i64, i: i64) -> i64:
    return c.u8(sketch + SKETCH_LEVELS, i >> 2)


def sketch_at(segment: i64, row: i64) -> i64:
    depth = c.s64(segment, layout.SEGMENT_DEPTH)
    return c.at(c.s64(segment, layout.SEGMENT_SKETCHES), SKETCH_BYTES * depth * row)


def write_sketches(segment: i64, first: i64, end: i64) -> None:
    c.release_gil()
    for row in range(first, end):
        for i in range(c.s64(segment, layout.SEGMENT_DEPTH)):
            _write(
                row_at(segment, row), SKETCH_TERMS * i, sketch_at(segment, row) + SKETCH_BYTES * i
            )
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
        level = c.whole(c.ratio(mean, step_of(sketch)) + 0.5)
        c.put_u8(sketch + SKETCH_LEVELS, group, c.most(1, c.least(level, 255)))
