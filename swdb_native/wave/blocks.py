"""How a search refers to a block, and the queue of blocks that it may visit later."""

from typing import Final, final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base.memory import Scratch
from swdb_native.wave.parts import PART_POSTINGS

# A block is the i64 `(number of postings - 1) << _SIZE_SHIFT | bit address of the first posting`.
_SIZE_SHIFT: Final = 51
# The queue holds this many blocks. When it is full, they are visited early.
CAPACITY: Final = 1 << 16


def block_at(postings: i64, starts: i64, number: i64, row_bits: i64) -> i64:
    if not starts:
        return 8 * postings + number * row_bits
    first, end = c.u16(starts, number), c.u16(starts, number + 1)
    return (end - first - 1) << _SIZE_SHIFT | 8 * postings + first * row_bits


def first_bit(block: i64) -> i64:
    return block & (1 << _SIZE_SHIFT) - 1


def size_of(block: i64) -> i64:
    return (block >> _SIZE_SHIFT) + 1


@final
class BlockQueue:
    """Holds i64 blocks with their f32 scores. A block that has been taken has a negative score."""

    def __init__(self) -> None:
        self.memory = Scratch()
        self.blocks = self.memory.reserve(16 * CAPACITY + 1024)
        self.scores = self.blocks + 8 * CAPACITY
        self.places = self.scores + 4 * CAPACITY + 512
        self.size: i64 = 0

    def has_room_for_a_part(self) -> bool:
        return self.size + PART_POSTINGS <= CAPACITY

    def take(self, floor: float, out: i64) -> i64:
        """Lists and counts the blocks that score at least `floor` and were not taken before."""
        blocks, scores, places = self.blocks, self.scores, self.places
        count = c.select(scores, self.size, floor, places)
        for i in range(count):
            block = c.s64(blocks, c.u32(places, i))
            c.prefetch(first_bit(block) >> 3)
            c.put_s64(out, i, block)
            c.put_f32(scores, c.u32(places, i), -1.0)
        return count
