"""The blocks that wait to be visited, from all of a query's lists, best summary first."""

from typing import Final, final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.layout import PART_POSTINGS
from swdb_native.memory import Scratch

# Scores are sorted into bands by the high bits of their float32: 32 bands to each doubling.
_BAND_SHIFT: Final = 18
_BANDS: Final = 1 << 31 - _BAND_SHIFT
_CAPACITY: Final = 1 << 16


@final
class BlockQueue:
    """A chain of blocks for each band of scores. A block is any non-negative i64."""

    def __init__(self) -> None:
        self.memory = Scratch()
        self.heads = self.memory.reserve(4 * _BANDS + 16 * (_CAPACITY + 1))
        self.blocks = self.heads + 4 * _BANDS
        self.links = self.blocks + 8 * (_CAPACITY + 1)
        self.scores = self.links + 4 * (_CAPACITY + 1)
        self.size: i64 = 0
        self.low: i64 = _BANDS
        self.high: i64 = 0

    def clear(self) -> None:
        if self.high >= self.low:
            c.fill(self.heads + 4 * self.low, 0, 4 * (self.high + 1 - self.low))
        self.size = 0
        self.low = _BANDS
        self.high = 0

    def has_room_for_a_part(self) -> bool:
        return self.size + PART_POSTINGS <= _CAPACITY

    def push(self, score_bits: i64, block: i64) -> None:
        band, link, heads = score_bits >> _BAND_SHIFT, self.size + 1, self.heads
        self.size = link
        self.low = c.least(self.low, band)
        self.high = c.most(self.high, band)
        c.put_s64(self.blocks, link, block)
        c.put_u32(self.scores, link, score_bits)
        c.put_u32(self.links, link, c.u32(heads, band))
        c.put_u32(heads, band, link)

    def block(self, i: i64) -> i64:
        """The block that was pushed i-th, whether it has been popped or not."""
        return c.s64(self.blocks, i + 1)

    def score(self, i: i64) -> float:
        return c.f32(self.scores, i + 1)

    def pop(self, floor: float) -> i64:
        """A block of the best band, or -1 if that band is under the floor."""
        lowest = c.most(self.low, c.float_bits(floor) >> _BAND_SHIFT)
        while self.high >= lowest:
            link = c.u32(self.heads, self.high)
            if link:
                c.put_u32(self.heads, self.high, c.u32(self.links, link))
                return c.s64(self.blocks, link)
            self.high -= 1
        return -1
