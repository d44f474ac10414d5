"""A hash table from a group of rows to the best hit that it has had so far, its *leader*."""

from typing import Final, final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base.memory import Scratch
from swdb_native.plans.plan import group_of

_SLOTS_PER_HIT: Final = 4
_FEWEST_SLOTS: Final = 128


@final
class Leaders:
    """A slot is a group's i64 key, or 0 if it is free, followed by the bytes of its leader."""

    def __init__(self, hit_bytes: i64) -> None:
        self.memory = Scratch()
        self.slot_bytes = 8 + hit_bytes
        self.groups: i64 = 0  # This is the plan's table of groups.
        self.table: i64 = 0
        self.slots: i64 = 0
        self.used: i64 = 0

    def reserve(self, groups: i64, k: i64) -> None:
        self.groups, self.slots = groups, _SLOTS_PER_HIT * k + _FEWEST_SLOTS
        self.table = self.memory.reserve(self.slot_bytes * self.slots)

    def clear(self) -> None:
        c.fill(self.table, 0, self.slot_bytes * self.slots)
        self.used = 0

    def is_crowded(self) -> bool:
        return 2 * self.used > self.slots

    def of(self, number: i64) -> i64:
        """Returns the address of the leader of a row's group. A new group's leader is all zeros."""
        key = group_of(self.groups, number)
        i = c.slot(key, self.slots)
        slot = self.table + self.slot_bytes * i
        while c.s64(slot, 0) != key and c.s64(slot, 0) != 0:
            i = (i + 1) * c.is_less(i + 1, self.slots)
            slot = self.table + self.slot_bytes * i
        self.used += i64(c.s64(slot, 0) == 0)
        c.put_s64(slot, 0, key)
        return slot + 8
