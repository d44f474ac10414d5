"""Looks up many keys in LMDB's tree at once, by reading its pages in the map.

One look-up is a chain of cache misses. Here all the look-ups take each step together and without a
branch, so the processor waits for their misses at the same time.

The tree has no checksums. Every address is therefore kept inside the map, and a value that was
found counts only if its checksum, which also covers its key, is right.
"""

import mmap
from typing import Final, final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base.memory import prefetch_range

# The first two pages of the file describe the last two commits. These are offsets in them.
DEPTH: Final = 94
ROOT: Final = 128
LAST_PAGE: Final = 136
COMMIT: Final = 144
MOST_DEPTH: Final = 32
# A page's header has three u16: its kind, where the u16 offsets of its nodes end, and where the
# nodes start. The offsets follow the header, and the nodes fill the page's end without gaps.
KIND: Final = 10
OFFSETS_END: Final = 12
NODES_START: Final = 14
BRANCH: Final = 1
LEAF: Final = 2
HEADER_BYTES: Final = 16
# A node starts with a u32 and two u16: its value's size, its flags and its key's size. In a branch,
# the first two hold the number of a page instead. The key follows, and then the value.
NODE_BYTES: Final = 8
FLAGS: Final = 2
KEY_SIZE: Final = 3
PAGE_MASK: Final = (1 << 48) - 1
ON_OWN_PAGES: Final = 1

# A look-up is four i64: its page, the range of nodes that may hold its key, and the address of the
# middle one. Once it has ended, the range gives the address and the size of its value.
_PAGE: Final = 0
_FIRST: Final = 1
_COUNT: Final = 2
_MIDDLE: Final = 3
_LOOKUP_BYTES: Final = 32
# The look-ups go in groups of this many, so that what they have fetched stays in the fastest cache.
_GROUP: Final = 32
_PREFETCHED_BYTES: Final = 1024

_PAGE_BYTES: Final = mmap.PAGESIZE


@final
class Lookups:
    """The look-ups of some keys, each of which is a prefix and a number in 8 big-endian bytes.

    The prefix has 8 to 16 bytes, and all the keys that start with it must be equally long.

    `start` is the address of the map, or 0 if that is unknown. `commit` is the one that the caller
    is reading. Nothing is found unless that is still the last commit.
    """

    def __init__(self, start: i64, commit: i64, prefix: bytes, numbers: list[int]) -> None:
        self.count: i64 = len(numbers)
        self.key_bytes: i64 = len(prefix) + 8
        self.memory = bytearray(int(self.count * (_LOOKUP_BYTES + self.key_bytes)))
        self.lookups: i64 = c.address(self.memory)
        self.keys: i64 = self.lookups + self.count * _LOOKUP_BYTES
        self.start = start
        self.page_bytes: i64 = _PAGE_BYTES
        self.depth: i64 = 0
        self.root: i64 = 0
        self.last_page: i64 = 0
        self._write_keys(c.address(prefix), numbers)
        if start and commit > 0:
            self._read_commit(commit)

    def _write_keys(self, prefix: i64, numbers: list[int]) -> None:
        end = self.keys
        for given in numbers:
            number: i64 = given
            c.copy(end, prefix, self.key_bytes - 8)
            end += self.key_bytes
            for i in range(i64(8)):
                c.put_u8(end, -1 - i, c.right(number, 8 * i))

    def _read_commit(self, commit: i64) -> None:
        own = self.start + self.page_bytes * (commit & 1)
        other = self.start + self.page_bytes * (~commit & 1)
        depth, self.root = c.u16(own + DEPTH, 0), c.s64(own + ROOT, 0)
        self.last_page = c.s64(own + LAST_PAGE, 0)
        # Only the commit after the next one writes over this page.
        is_last = c.s64(own + COMMIT, 0) == commit and c.s64(other + COMMIT, 0) < commit
        self.depth = depth if is_last and depth <= MOST_DEPTH else 0

    def key(self, i: i64) -> bytes:
        return c.read_bytes(self.keys + self.key_bytes * i, self.key_bytes)

    def leaves(self) -> list[int]:
        """Returns the address of the leaf that would hold each key, without reading the leaves."""
        if not self.depth:
            return []
        self._descend(0, self.count)
        return [c.s64(self._lookup(i), _PAGE) for i in range(self.count)]

    def large_values(self) -> list[tuple[int, int]]:
        """Returns the address and size of each value that has pages of its own."""
        found: list[tuple[int, int]] = []
        end: i64 = 0
        for i in range(self.count):
            if i == end:
                end = self.find(i)
            if self.address(i) % self.page_bytes == HEADER_BYTES:
                found.append((self.address(i), self.size(i)))
        return found

    def find(self, first: i64) -> i64:
        """Finds a group of values, for `address` and `size` to give. Returns where it ends."""
        end = c.least(first + _GROUP, self.count)
        if self.depth:
            self._descend(first, end)
            self._search_pages(first, end)
            for i in range(first, end):
                self._note_value(self._lookup(i))
        return end

    def address(self, i: i64) -> i64:
        return c.s64(self._lookup(i), _FIRST)

    def size(self, i: i64) -> i64:
        """Returns 0 if the value was not found."""
        return c.s64(self._lookup(i), _COUNT)

    def _lookup(self, i: i64) -> i64:
        return self.lookups + _LOOKUP_BYTES * i

    def _descend(self, first: i64, end: i64) -> None:
        for i in range(first, end):
            c.put_s64(self._lookup(i), _PAGE, self._page(self.root))
        for _level in range(self.depth - 1):
            self._search_pages(first, end)
            for i in range(first, end):
                lookup = self._lookup(i)
                node = self._node(c.s64(lookup, _PAGE), c.s64(lookup, _FIRST))
                page = self._page(c.s64(node, 0))
                c.put_s64(lookup, _PAGE, page)
                c.prefetch(page)

    def _search_pages(self, first: i64, end: i64) -> None:
        """Narrows each look-up to the last node of its page whose key is not above its own."""
        most: i64 = 0
        for i in range(first, end):
            lookup = self._lookup(i)
            offsets_end = c.least(c.u16(c.s64(lookup, _PAGE) + OFFSETS_END, 0), self.page_bytes)
            count = c.most(1, offsets_end - HEADER_BYTES >> 1)
            c.put_s64(lookup, _FIRST, 0)
            c.put_s64(lookup, _COUNT, count)
            most = c.most(most, count)
        while most > 1:
            for i in range(first, end):
                self._fetch_middle(self._lookup(i))
            for i in range(first, end):
                self._halve(self._lookup(i), self.keys + self.key_bytes * i)
            most -= most >> 1

    def _fetch_middle(self, lookup: i64) -> None:
        middle = c.s64(lookup, _FIRST) + (c.s64(lookup, _COUNT) >> 1)
        node = self._node(c.s64(lookup, _PAGE), middle)
        c.put_s64(lookup, _MIDDLE, node)
        c.prefetch(node)
        c.prefetch(node + NODE_BYTES + self.key_bytes - 1)

    def _halve(self, lookup: i64, key: i64) -> None:
        node, half = c.s64(lookup, _MIDDLE), c.s64(lookup, _COUNT) >> 1
        other, number = node + NODE_BYTES, self.key_bytes - 8
        size = c.least(c.u16(node, KEY_SIZE), c.s64(lookup, _PAGE) + self.page_bytes - other)
        if size == self.key_bytes:
            order = 4 * _order(other, key) + 2 * _order(other + number - 8, key + number - 8)
            order += _order(other + number, key + number)
        else:
            order = c.compare(other, key, c.least(size, number))
        c.put_s64(lookup, _FIRST, c.s64(lookup, _FIRST) + c.is_less(order, 1) * half)
        c.put_s64(lookup, _COUNT, c.s64(lookup, _COUNT) - half)

    def _note_value(self, lookup: i64) -> None:
        page = c.s64(lookup, _PAGE)
        node, end = self._node(page, c.s64(lookup, _FIRST)), page + self.page_bytes
        value, size = node + NODE_BYTES + self.key_bytes, c.u32(node, 0)
        if c.u16(node, FLAGS) == ON_OWN_PAGES and value + 8 <= end:
            value = self._page(c.s64(value, 0)) + HEADER_BYTES
            end = self._page(self.last_page) + self.page_bytes
        if value + size > end or c.u16(node, KEY_SIZE) != self.key_bytes:
            size = 0
        prefetch_range(value, c.least(size, _PREFETCHED_BYTES))
        c.put_s64(lookup, _FIRST, value)
        c.put_s64(lookup, _COUNT, size)

    def _page(self, number: i64) -> i64:
        return self.start + self.page_bytes * c.least(number & PAGE_MASK, self.last_page)

    def _node(self, page: i64, i: i64) -> i64:
        return page + c.least(c.u16(page + HEADER_BYTES, i), self.page_bytes - NODE_BYTES)


def _order(left: i64, right: i64) -> i64:
    """Returns -1, 0 or 1 if the 8 bytes on the left sort before, with or after the others."""
    a, b = c.sortable(left), c.sortable(right)
    return c.is_less(b, a) - c.is_less(a, b)
