"""The true postings of one list, which an audit ticks off as it finds them in a stored list."""

from typing import final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base.bits import LOW_32
from swdb_native.base.memory import Scratch


@final
class Checklist:
    def __init__(self, rows: i64) -> None:
        self.rows = rows
        self.memory = Scratch()
        # Each row has its f32 weight here until it is ticked off, and zero otherwise.
        self.weights = self.memory.reserve(4 * rows)
        self.postings: i64 = 0
        self.count: i64 = 0

    def load(self, postings: i64, count: i64) -> None:
        """Starts again with the postings at this address, which must stay valid."""
        for i in range(self.count):
            c.put_u32(self.weights, c.s64(self.postings, i) & LOW_32, 0)
        self.postings, self.count = postings, count
        for i in range(count):
            c.put_u32(self.weights, c.s64(postings, i) & LOW_32, c.s64(postings, i) >> 32)

    def tick(self, row: i64, bound: float) -> bool:
        """Ticks off a row. Returns False unless it was still listed, with at most this weight."""
        if row >= self.rows or not 0 < c.f32(self.weights, row) <= bound:
            return False
        c.put_u32(self.weights, row, 0)
        return True

    def heaviest_left(self) -> float:
        """Returns the largest weight that has not been ticked off, or zero."""
        bits: i64 = 0
        for i in range(self.count):
            bits = c.most(bits, c.u32(self.weights, c.s64(self.postings, i) & LOW_32))
        return c.bits_float(bits)
