"""Collectors of the k best so far. The heaps are binary, with the worst at the root."""

import math
from typing import Any, Final, final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base.memory import Scratch
from swdb_native.scoring.leaders import Leaders

# A hit is an f64 score and three i64: the record's serial, the row's address, and the
# row's number in the plan.
HIT_BYTES: Final = 32
_SERIAL: Final = 1
_ROW: Final = 2
_NUMBER: Final = 3
# NumPy reads a hit with this dtype.
HIT_FIELDS: Final = [("score", "f8"), ("serial", "i8"), ("row", "i8"), ("number", "i8")]


def score_of(hit: i64) -> float:
    return c.f64(hit, 0)


def serial_of(hit: i64) -> i64:
    return c.s64(hit, _SERIAL)


def row_address(hit: i64) -> i64:
    return c.s64(hit, _ROW)


def number_of(hit: i64) -> i64:
    return c.s64(hit, _NUMBER)


def scores_in(hits: Any) -> Any:
    """Returns the scores in a NumPy array of bytes whose last axis is one hit."""
    return hits.view("f8")[..., 0]


@final
class Top:
    """The k best hits by exact score. Of two that are equal, the earlier record wins.

    With groups, it keeps the leaders of the k best groups. A group's entry in the heap may then be
    an earlier leader, which is replaced only when it reaches the root.
    """

    def __init__(self) -> None:
        self.memory = Scratch()
        self.leaders = Leaders(HIT_BYTES)
        self.is_grouped = False
        self.hits: i64 = 0
        self.k: i64 = 0
        self.size: i64 = 0
        self.no_floor = -math.inf
        self.lowest = -math.inf  # `sort` drops the hits with a lower score.
        self.floor = 0.0  # This is the k-th score, or minus infinity until there are k.

    def reserve(self, k: i64, groups: i64, lowest: float) -> None:
        self.hits = self.memory.reserve(HIT_BYTES * (k + 1))
        self.k, self.lowest, self.is_grouped = k, lowest, groups != 0
        if groups:
            self.leaders.reserve(groups, k)

    def clear(self) -> None:
        self.size = 0
        self.floor = self.no_floor
        if self.is_grouped:
            self.leaders.clear()

    def demand_lowest(self) -> None:
        """Raises the floor to the lowest score, after which it no longer says that there are k."""
        self.raise_floor(self.lowest)

    def raise_floor(self, score: float) -> None:
        if score > self.floor:
            self.floor = score

    def hit(self, i: i64) -> i64:
        return self.hits + HIT_BYTES * i

    def offer(self, score: float, serial: i64, row: i64, number: i64) -> None:
        new = self.hit(self.k)
        c.put_f64(new, 0, score)
        c.put_s64(new, _SERIAL, serial)
        c.put_s64(new, _ROW, row)
        c.put_s64(new, _NUMBER, number)
        if not self.is_grouped:
            self.push(new)
        elif self.size < self.k or _is_worse(self.hits, new):
            self.offer_to_group(new)
        if self.size == self.k:
            self.raise_floor(score_of(self.hits))

    def offer_to_group(self, new: i64) -> None:
        leader = self.leaders.of(number_of(new))
        is_held = row_address(leader) != 0 and not _is_worse(leader, self.hits)
        if is_held and _is_worse(new, leader):
            return
        c.copy(leader, new, HIT_BYTES)
        if not is_held:
            self.push(new)
        while _is_worse(self.hits, self.leaders.of(number_of(self.hits))):
            self.sink(self.leaders.of(number_of(self.hits)), self.size)
        if self.leaders.is_crowded():
            self.renew_leaders()

    def renew_leaders(self) -> None:
        """Puts each group's present leader in the heap, and forgets the groups that have left."""
        count, moved = self.size, self.hit(self.k)
        self.size = 0
        for i in range(count):
            c.copy(moved, self.leaders.of(number_of(self.hit(i))), HIT_BYTES)
            self.push(moved)
        self.leaders.clear()
        for i in range(count):
            c.copy(self.leaders.of(number_of(self.hit(i))), self.hit(i), HIT_BYTES)

    def push(self, new: i64) -> None:
        if self.size < self.k:
            i = self.size
            self.size += 1
            while i and _is_worse(new, self.hit((i - 1) >> 1)):
                c.copy(self.hit(i), self.hit((i - 1) >> 1), HIT_BYTES)
                i = (i - 1) >> 1
            c.copy(self.hit(i), new, HIT_BYTES)
        elif _is_worse(self.hits, new):
            self.sink(new, self.size)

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
        """Puts the hits best first. They are then no longer a heap."""
        if self.is_grouped:
            self.renew_leaders()
        moved, last = self.hit(self.k), self.size - 1
        while last > 0:
            c.copy(moved, self.hit(last), HIT_BYTES)
            c.copy(self.hit(last), self.hits, HIT_BYTES)
            self.sink(moved, last)
            last -= 1
        while self.size and score_of(self.hit(self.size - 1)) < self.lowest:
            self.size -= 1


def _is_worse(a: i64, b: i64) -> i64:
    """Returns 1 or 0. The answer is unpredictable, so only a tie branches."""
    first, second = _in_order(c.s64(a, 0)), _in_order(c.s64(b, 0))
    if first == second:
        return c.is_less(c.s64(b, _SERIAL), c.s64(a, _SERIAL))
    return c.is_less(first, second)


def _in_order(bits: i64) -> i64:
    """Turns the bits of an f64 into an integer that sorts in the same order."""
    return bits ^ c.right(bits >> 63, 1)


@final
class TopEstimates:
    """The k best positive estimates, each as the u32 bits of its float32, or 0 for none."""

    def __init__(self) -> None:
        self.memory = Scratch()
        self.keys: i64 = 0
        self.k: i64 = 0
        self.floor = 0.0

    def reserve(self, k: i64) -> None:
        self.keys = self.memory.reserve(4 * k)
        self.k = k

    def clear(self) -> None:
        c.fill(self.keys, 0, 4 * self.k)
        self.floor = 0.0

    def admit(self, estimate: float) -> None:
        """Takes an estimate that is above the floor."""
        keys, k, key = self.keys, self.k, c.float_bits(estimate)
        i: i64 = 0
        while 2 * i + 1 < k:
            child = 2 * i + 1
            child += c.is_less(c.u32(keys, c.least(child + 1, k - 1)), c.u32(keys, child))
            if c.u32(keys, child) >= key:
                break
            c.put_u32(keys, i, c.u32(keys, child))
            i = child
        c.put_u32(keys, i, key)
        self.floor = c.f32(keys, 0)
