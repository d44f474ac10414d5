"""The codes of a segment's dense vectors: their layout, and how they are written and read.

The method is RaBitQ (Gao and Long, SIGMOD 2024). Each vector is scaled to a length of at most 1 and
rotated. Its *residual* is what is left when the segment's mean vector, the *centre*, is taken off.
Its code keeps only the sign of each value of the residual. The rows are stored in blocks of 32:

    f32[32]   for each row, the squared length of its residual over the sum of its magnitudes
    f32[32]   the inner product of its residual and the centre, or NaN if it has no dense vector
    u8[32]... a *stripe* for every eight values. Bit j of a row's byte is set if value j is positive

A block never crosses from one chunk to the next. The array `centre` is an f64 by which all the
vectors were divided, or 0 if each was divided by its own length, and then the f64 of the centre.
"""

from typing import Final, final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base import segments
from swdb_native.base.chunked import CHUNK_BYTES
from swdb_native.dense.rotation import Rotation, padded
from swdb_native.kernels.offsets import CODE_ALONG, CODE_STRIPES
from swdb_native.kernels.offsets import CODE_ROWS as CODE_ROWS
from swdb_native.rows.rows import dense_address, dense_norm, row_at

_NAN_BITS: Final = 0x7FC00000


def block_count(rows: i64) -> i64:
    return c.quotient(rows + CODE_ROWS - 1, CODE_ROWS)


def block_bytes(width: i64) -> i64:
    return CODE_STRIPES + CODE_ROWS * (width >> 3)


def blocks_in_chunk(width: i64) -> i64:
    return c.quotient(CHUNK_BYTES, block_bytes(width))


def block_offset(block: i64, width: i64) -> i64:
    chunk = c.quotient(block, blocks_in_chunk(width))
    return chunk * CHUNK_BYTES + (block - chunk * blocks_in_chunk(width)) * block_bytes(width)


def codes_bytes(rows: i64, size: i64) -> i64:
    return block_offset(block_count(rows) - 1, padded(size)) + block_bytes(padded(size))


def centre_bytes(size: i64) -> i64:
    return 8 + 8 * padded(size)


def divisor_of(segment: i64) -> float:
    return c.f64(c.at(segments.centre(segment), 0), 0)


def centre_of(segment: i64) -> i64:
    return c.at(segments.centre(segment), 8)


def write_lengths(segment: i64, lengths: object) -> None:
    """Writes the f64 length of each row's dense vector, or -1 if the row has none."""
    out = c.address(lengths)
    c.release_gil()
    for i in range(segments.row_count(segment)):
        row = row_at(segment, i)
        c.put_f64(out, i, dense_norm(row) if dense_address(row) else -1.0)
    c.acquire_gil()


@final
class CodeWriter:
    """Writes to arrays that are zeroed. Each thread needs a writer of its own."""

    def __init__(self, segment: i64, size: i64, centre: object) -> None:
        self.segment = segment
        self.owner = centre
        self.centre = c.address(centre)
        self.rotation = Rotation()
        self.rotation.reserve(size)

    def write_centre(self, divisor: float, sample: list[int]) -> None:
        """Takes the mean of these rows, which must have dense vectors, as the centre."""
        c.put_f64(self.centre, 0, divisor)
        self.rotation.clear()
        for row in sample:
            self.add(row_at(self.segment, row), 1 / len(sample))
        self.rotation.rotate()
        c.copy(self.centre + 8, self.rotation.values, 8 * self.rotation.width)

    def add(self, row: i64, share: float) -> None:
        divisor = c.f64(self.centre, 0)
        factor = c.ratio(share, divisor if divisor > 0 else dense_norm(row))
        self.rotation.add(dense_address(row), factor)

    def write_blocks(self, first: i64, end: i64, codes: object) -> None:
        out, rows = c.address(codes), segments.row_count(self.segment)
        c.release_gil()
        for block in range(first, end):
            place = out + block_offset(block, self.rotation.width)
            for i in range(i64(CODE_ROWS)):
                row = CODE_ROWS * block + i
                if row < rows and dense_address(row_at(self.segment, row)):
                    self.write_code(row_at(self.segment, row), place, i)
                else:
                    c.put_u32(place + CODE_ALONG, i, _NAN_BITS)
        c.acquire_gil()

    def write_code(self, row: i64, block: i64, i: i64) -> None:
        self.rotation.clear()
        self.add(row, 1.0)
        self.rotation.rotate()
        values, centre = self.rotation.values, self.centre + 8
        squares, magnitudes, along = 0.0, 0.0, 0.0
        for stripe in range(self.rotation.width >> 3):
            byte: i64 = 0
            for j in range(i64(8)):
                mean = c.f64(centre, 8 * stripe + j)
                residual = c.f64(values, 8 * stripe + j) - mean
                byte |= i64(residual > 0) << j
                squares += residual * residual
                magnitudes += abs(residual)
                along += residual * mean
            c.put_u8(block + CODE_STRIPES + CODE_ROWS * stripe, i, byte)
        c.put_f32(block, i, c.ratio(squares, magnitudes) if magnitudes > 0 else 0.0)
        c.put_f32(block + CODE_ALONG, i, along)
