"""The k best so far. The heaps are binary, with the worst at the root."""

import math
from typing import Final, final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base.memory import Scratch

# A hit is an f64 score and three i64: the record's serial, the row's address, and its place, which
# is `step << 32 | row`.
HIT_BYTES: Final = 32
HIT_SERIAL: Final = 1
HIT_ROW: Final = 2
HIT_PLACE: Final = 3
_LEVELS: Final = 2048


@final
class Top:
    """Exact scores. Of two that are equal, the earlier record wins."""

    def __init__(self) -> None:
        self.memory = Scratch()
        self.hits: i64 = 0
        self.k: i64 = 0
        self.size: i64 = 0
        self.no_floor = -math.inf
        self.floor = 0.0  # The k-th score, or minus infinity until there are k.

    def reserve(self, k: i64) -> None:
        self.hits = self.memory.reserve(HIT_BYTES * (k + 1))
        self.k = k

    def clear(self) -> None:
        self.size = 0
        self.floor = self.no_floor

    def hit(self, i: i64) -> i64:
        return self.hits + HIT_BYTES * i

    def offer(self, score: float, serial: i64, row: i64, place: i64) -> None:
        new = self.hit(self.k)
        c.put_f64(new, 0, score)
        c.put_s64(new, HIT_SERIAL, serial)
        c.put_s64(new, HIT_ROW, row)
        c.put_s64(new, HIT_PLACE, place)
        if self.size < self.k:
            i = self.size
            self.size += 1
            while i and _is_worse(new, self.hit((i - 1) >> 1)):
                c.copy(self.hit(i), self.hit((i - 1) >> 1), HIT_BYTES)
                i = (i - 1) >> 1
            c.copy(self.hit(i), new, HIT_BYTES)
        elif _is_worse(self.hits, new):
            self.sink(new, self.size)
        if self.size == self.k:
            self.floor = c.f64(self.hits, 0)

    def sink(self, new: i64, size: i64) -> None:
        """Replaces the root of a heap of this size."""
        i: i64 = 0
        while 2 * i + 1 < size:
            child = 2 * i + 1
            child += _is_worse(self.hit(c.least(child + 1, size - 1)), self.hit(child))
            if not _is_worse(self.hit(child), new):
                break
            c.copy(self.hit(i), self.hit(child), HIT_BYTES)
            i = child
        c.copy(self.hit(i), new, HIT_BYTES)

    def sort(self) -> None:
        """Puts the hits best first, after which they are no heap."""
        moved, last = self.hit(self.k), self.size - 1
        while last > 0:
            c.copy(moved, self.hit(last), HIT_BYTES)
            c.copy(self.hit(last), self.hits, HIT_BYTES)
            self.sink(moved, last)
            last -= 1


def _is_worse(a: i64, b: i64) -> i64:
    """1 or 0. Only a tie branches, as which is worse is a coin toss."""
    first, second = _in_order(c.s64(a, 0)), _in_order(c.s64(b, 0))
    if first == second:
        return c.is_less(c.s64(b, HIT_SERIAL), c.s64(a, HIT_SERIAL))
    return c.is_less(first, second)


def _in_order(bits: i64) -> i64:
    """From the bits of an f64, a number that sorts as it does."""
    return bits ^ c.right(bits >> 63, 1)


@final
class RoughTop:
    """Positive estimates from sketches, as i64 keys: `float32 bits << 32 | row`. Zero is no key."""

    def __init__(self) -> None:
        self.memory = Scratch()
        self.keys: i64 = 0
        self.k: i64 = 0
        self.floor = 0.0

    def reserve(self, k: i64) -> None:
        self.keys = self.memory.reserve(16 * k)
        self.k = k

    def clear(self) -> None:
        c.fill(self.keys, 0, 8 * self.k)
        self.floor = 0.0

    def admit(self, estimate: float, row: i64) -> None:
        """Takes an estimate that is above the floor."""
        keys, k, key = self.keys, self.k, c.float_bits(estimate) << 32 | row
        i: i64 = 0
        while 2 * i + 1 < k:
            child = 2 * i + 1
            child += c.is_less(c.s64(keys, c.least(child + 1, k - 1)), c.s64(keys, child))
            if c.s64(keys, child) >= key:
                break
            c.put_s64(keys, i, c.s64(keys, child))
            i = child
        c.put_s64(keys, i, key)
        self.floor = c.bits_float(c.s64(keys, 0) >> 32)


@final
class KthLevel:
    """The k-th largest of some numbers from 0 to 8, to a 256th, in constant time for each."""

    def __init__(self) -> None:
        self.memory = Scratch()
        self.counts = self.memory.reserve(4 * _LEVELS)
        self.k: i64 = 0
        self.level: i64 = 0
        self.above: i64 = 0  # How many are at `level` or over it.

    def clear(self, k: i64) -> None:
        c.fill(self.counts, 0, 4 * _LEVELS)
        self.k = k
        self.level = 0
        self.above = 0

    def add(self, number: float) -> None:
        level = c.least(c.whole(256 * number), _LEVELS - 1)
        c.put_u32(self.counts, level, c.u32(self.counts, level) + 1)
        self.above += 1 - c.is_less(level, self.level)

    def value(self) -> float:
        """Zero until there are k."""
        while self.above - c.u32(self.counts, self.level) >= self.k:
            self.above -= c.u32(self.counts, self.level)
            self.level += 1
        return c.real(self.level) * (1.0 / 256)
