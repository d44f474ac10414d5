"""A cache of terms' numbers. Unlike a dict's, its reads can be prefetched."""

from collections.abc import Callable
from typing import Any, Final, final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base.memory import Scratch

_FIRST_SLOTS: Final = 1 << 10
_MOST_SLOTS: Final = 1 << 21


@final
class TermCache:
    """A hash table of i64 pairs: a key, and its number plus one. It is used under the GIL.

    An int term is its own key. A str's key is its keyed 63-bit hash, so that one is mistaken for
    another less than once in 2**43 look-ups.
    """

    def __init__(self, read: Callable[[Any, Any], tuple[int, bool]]) -> None:
        """`read(reader, term)` gives a term's number or -1, and whether that will never change."""
        self.read = read
        self.memory = Scratch()
        self.table = self.memory.reserve(16 * _FIRST_SLOTS)
        self.slots: i64 = _FIRST_SLOTS
        self.size: i64 = 0

    def prefetch(self, key: i64) -> None:
        c.prefetch(self.table + 16 * c.slot(key, self.slots))

    def find(self, key: i64) -> i64:
        i = c.slot(key, self.slots)
        while c.s64(self.table, 2 * i + 1) and c.s64(self.table, 2 * i) != key:
            i = i + 1 & self.slots - 1
        return self.table + 16 * i

    def get(self, key: i64) -> i64:
        """The number, or -1."""
        return c.s64(self.find(key), 1) - 1

    def look_up(self, reader: object, term: object) -> i64:
        number, lasting = self.read(reader, term)
        if lasting:
            self.put(c.term_key(term), number)
        return number

    def put(self, key: i64, number: i64) -> None:
        while 2 * self.size >= self.slots:
            self.grow()
        slot = self.find(key)
        c.put_s64(slot, 0, key)
        c.put_s64(slot, 1, number + 1)
        self.size += 1

    def grow(self) -> None:
        """At its largest, it starts afresh.

        Mapping and unmapping memory let other threads in, so neither happens in the midst of this.
        """
        slots, memory = self.slots, Scratch()
        table = memory.reserve(16 * c.least(2 * slots, _MOST_SLOTS))
        if self.slots != slots:
            return
        old = self.table
        retired, self.memory = self.memory, memory
        self.table = table
        self.slots = c.least(2 * slots, _MOST_SLOTS)
        self.size = 0
        for i in range(slots * c.is_less(slots, _MOST_SLOTS)):
            if c.s64(old, 2 * i + 1):
                self.put(c.s64(old, 2 * i), c.s64(old, 2 * i + 1) - 1)
        retired.release()
