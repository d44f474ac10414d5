"""Tells a key that is missing from LMDB's tree from one that damage to the tree is hiding.

A value that is found proves itself by its checksum, but a look-up that finds nothing has no such
proof. This module repeats the look-up, and examines the *gap* between two keys at which it ends.
Damage that misleads a binary search always lies beside that gap, or on the way down to it.
"""

import mmap
from typing import Final, final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base import tree, values

# A larger value is not hashed to see whether it belongs to the missing key.
_MOST_VALUE_BYTES: Final = 1 << 16
_PAGE_BYTES: Final = mmap.PAGESIZE


@final
class Gaps:
    """Reads the newest commit, whose pages cannot be reused while a transaction is open.

    One of these serves one call. `start` is the address of the map, or 0 if that is unknown.
    """

    def __init__(self, start: i64, map_bytes: i64) -> None:
        self.start = start
        self.page_bytes: i64 = _PAGE_BYTES
        self.map_pages: i64 = c.quotient(map_bytes, self.page_bytes)
        self.commit: i64 = 0
        self.depth: i64 = 0
        self.root: i64 = 0
        self.last_page: i64 = 0
        # The keys of these nodes of branches bound the page that was reached last, unless 0.
        self.low: i64 = 0
        self.high: i64 = 0
        # The lower bound and the commit of the last leaf whose surroundings were found sound.
        self.sound_low: i64 = 0
        self.sound_commit: i64 = -1

    def may_hide(self, key: bytes) -> bool:
        """Tells whether the tree is damaged at the place where this missing key belongs."""
        # Another process may be writing the page that describes a commit, so this looks twice.
        return bool(self.start) and self._is_suspect(key) and self._is_suspect(key)

    def first_hidden(self, keys: list[bytes], numbers: list[int]) -> bytes | None:
        """Returns the first key that may be hidden, of those whose number says it is missing."""
        for i in range(len(keys)):
            if numbers[i] == values.MISSING and self.may_hide(keys[i]):
                return keys[i]
        return None

    def _is_suspect(self, key: bytes) -> bool:
        self._read_commit()
        if self.last_page >= self.map_pages:  # The file has outgrown this map.
            return False
        sought, size = c.address(key), i64(len(key))
        leaf = self._descend(sought, size, False, False)
        if not leaf:
            return True
        i, count = self._first_above(leaf, 0, sought, size, False), self._count(leaf)
        if i and not self._compare(self._node(leaf, i - 1), sought, size):
            return False  # The caller's transaction is older, or has deleted the key.
        if self._has_value_of(leaf, i - 1, key) or self._has_value_of(leaf, i, key):
            return True
        if i >= 2 and i + 2 <= count:
            is_in_order = self._ascends(leaf, i - 2) and self._ascends(leaf, i)
            return not (is_in_order and self._is_within_bounds(leaf, 0))
        return not self._is_sound_around(sought, size)

    def _read_commit(self) -> None:
        meta = self.start
        if c.s64(meta + self.page_bytes + tree.COMMIT, 0) > c.s64(meta + tree.COMMIT, 0):
            meta += self.page_bytes
        self.commit, self.root = c.s64(meta + tree.COMMIT, 0), c.s64(meta + tree.ROOT, 0)
        self.depth = c.least(c.u16(meta + tree.DEPTH, 0), tree.MOST_DEPTH)
        self.last_page = c.s64(meta + tree.LAST_PAGE, 0)

    def _is_sound_around(self, key: i64, size: i64) -> bool:
        """At a leaf's edge, a key may be in the next leaf, or in nodes that have been cut off."""
        low, high = self.low, self.high
        if low == self.sound_low and self.commit == self.sound_commit:
            return True
        if not self._descend(key, size, False, True):
            return False
        if low and not self._descend(low + tree.NODE_BYTES, self._size(low), True, True):
            return False
        if high and not self._descend(high + tree.NODE_BYTES, self._size(high), False, True):
            return False
        self.sound_low, self.sound_commit = low, self.commit
        return True

    def _descend(self, key: i64, size: i64, below: bool, checks: bool) -> i64:
        """Returns the leaf for a key, or for the keys just `below` it, or 0 if it meets damage."""
        number = self.root
        self.low = 0
        self.high = 0
        for level in range(self.depth):
            if number < 0 or number > self.last_page:
                return 0
            page = self.start + number * self.page_bytes
            is_leaf = level == self.depth - 1
            if c.u16(page + tree.KIND, 0) != (tree.LEAF if is_leaf else tree.BRANCH):
                return 0
            if checks and not self._is_sound(page, is_leaf):
                return 0
            if is_leaf:
                return page
            # The first node of a branch has no key.
            i = self._first_above(page, 1, key, size, below)
            if i > 1:
                self.low = self._node(page, i - 1)
            if i < self._count(page):
                self.high = self._node(page, i)
            number = c.s64(self._node(page, i - 1), 0) & tree.PAGE_MASK
        return 0

    def _first_above(self, page: i64, first: i64, key: i64, size: i64, or_equal: bool) -> i64:
        """Probes the same nodes as LMDB does, so that the same damage misleads it."""
        last = self._count(page) - 1
        while first <= last:
            middle = first + last >> 1
            order = self._compare(self._node(page, middle), key, size)
            if not order:
                return middle if or_equal else middle + 1
            if order < 0:
                first = middle + 1
            else:
                last = middle - 1
        return first

    def _is_sound(self, page: i64, is_leaf: bool) -> bool:
        """Tells whether the nodes fill their room, and their keys ascend within the bounds."""
        count, first = self._count(page), i64(0) if is_leaf else i64(1)
        room = self.page_bytes - c.u16(page + tree.NODES_START, 0)
        for i in range(count):
            node = self._node(page, i)
            size = tree.NODE_BYTES + self._size(node)
            if is_leaf:
                size += 8 if c.u16(node, tree.FLAGS) == tree.ON_OWN_PAGES else c.u32(node, 0)
            room -= size + (size & 1)
            if i > first and not self._ascends(page, i - 1):
                return False
        return not room and count > first and self._is_within_bounds(page, first)

    def _is_within_bounds(self, page: i64, first: i64) -> bool:
        """A damaged branch may lead to another page, such as a free one that still has its keys."""
        if self.low and self._is_before(self._node(page, first), self.low):
            return False
        return not self.high or self._is_before(self._node(page, self._count(page) - 1), self.high)

    def _has_value_of(self, leaf: i64, i: i64, key: bytes) -> bool:
        """Tells whether a node is that of this key, with damage to the key or to its size."""
        if i < 0 or i >= self._count(leaf):
            return False
        node, key_bytes = self._node(leaf, i), i64(len(key))
        value, size = node + tree.NODE_BYTES + key_bytes, c.u32(node, 0)
        end = leaf + self.page_bytes
        if value + 8 > end or size > _MOST_VALUE_BYTES:
            return False
        if self._size(node) != key_bytes:
            if c.compare(value - key_bytes, c.address(key), key_bytes):
                return False
        # After a longer key, these bytes would be no page's number, and might lead past the file.
        elif c.u16(node, tree.FLAGS) == tree.ON_OWN_PAGES:
            value = self.start + (c.s64(value, 0) & tree.PAGE_MASK) * self.page_bytes
            value += tree.HEADER_BYTES
            end = self.start + (self.last_page + 1) * self.page_bytes
        return value + size <= end and values.body_at(key, value, size) is not None

    def _ascends(self, page: i64, i: i64) -> bool:
        return self._is_before(self._node(page, i), self._node(page, i + 1))

    def _is_before(self, node: i64, other: i64) -> bool:
        return self._compare(node, other + tree.NODE_BYTES, self._size(other)) < 0

    def _compare(self, node: i64, key: i64, size: i64) -> i64:
        own = self._size(node)
        order = c.compare(node + tree.NODE_BYTES, key, c.least(own, size))
        return order if order else own - size

    def _size(self, node: i64) -> i64:
        """Returns the size of a node's key, as far as it lies in the node's page."""
        room = self.page_bytes - (node & self.page_bytes - 1) - tree.NODE_BYTES
        return c.least(c.u16(node, tree.KEY_SIZE), room)

    def _count(self, page: i64) -> i64:
        end = c.least(c.u16(page + tree.OFFSETS_END, 0), self.page_bytes)
        return c.most(0, end - tree.HEADER_BYTES >> 1)

    def _node(self, page: i64, i: i64) -> i64:
        offset = c.u16(page + tree.HEADER_BYTES, i)
        return page + c.least(offset, self.page_bytes - tree.NODE_BYTES)
