"""A hash table of whole numbers. Unlike those of a dict, its reads can be prefetched."""

from typing import Final, final

from mypy_extensions import i64

from swdb_native import kernels as c

_FIRST_SLOTS: Final = 1 << 6


@final
class HashTable:
    """Maps i64 keys that are not negative to i64 values. A missing key has the value 0.

    It is used under the GIL, and none of its methods lets another thread run.
    """

    def __init__(self, most_slots: i64) -> None:
        """When `most_slots`, a power of two, are half full, the table forgets all its keys."""
        self.most_slots = most_slots
        self.slots: i64 = _FIRST_SLOTS
        self.size: i64 = 0
        # A slot is a key with its bits inverted, so that 0 marks an empty slot, and then a value.
        self.memory = bytearray(16 * _FIRST_SLOTS)
        self.table = c.address(self.memory)

    def prefetch(self, key: i64) -> None:
        c.prefetch(self.table + 16 * c.slot(key, self.slots))

    def get(self, key: i64) -> i64:
        return c.s64(self.find(key), 1)

    def put(self, key: i64, value: i64) -> None:
        slot = self.find(key)
        c.put_s64(slot, 1, value)
        if not c.s64(slot, 0):
            c.put_s64(slot, 0, ~key)
            self.size += 1
            if 2 * self.size > self.slots:
                self.grow()

    def find(self, key: i64) -> i64:
        i = c.slot(key, self.slots)
        while c.s64(self.table, 2 * i) and c.s64(self.table, 2 * i) != ~key:
            i = i + 1 & self.slots - 1
        return self.table + 16 * i

    def grow(self) -> None:
        slots, old, retired = self.slots, self.table, self.memory
        self.memory = bytearray(int(16 * c.least(2 * slots, self.most_slots)))
        self.table = c.address(self.memory)
        self.slots = c.least(2 * slots, self.most_slots)
        self.size = 0
        for i in range(slots * c.is_less(slots, self.most_slots)):
            if c.s64(old, 2 * i):
                self.put(~c.s64(old, 2 * i), c.s64(old, 2 * i + 1))
        retired.clear()  # mypyc frees a local after its last use, so this must come last.
