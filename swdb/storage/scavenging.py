"""Finds the values of a data file whose tree is damaged, with plain reads and without LMDB.

A value proves itself by its checksum, but so does an old version of it in a free page. There are
two ways to tell the live leaves: the tree leads to them, and the lists of free pages lack them. One
piece of damage cannot spoil both.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from itertools import pairwise
from typing import Final, TypeAlias

import numpy as np
from numpy.typing import NDArray

from swdb.storage import keys, pages
from swdb.storage.pages import HEADER, NO_PAGE, NODE, Meta, key_at
from swdb_native.base import values
from swdb_native.base.tree import BRANCH, HEADER_BYTES, LEAF, ON_OWN_PAGES

Item: TypeAlias = tuple[bytes, bytes]

# No value of swdb's is larger, so a larger size is damage.
_MOST_VALUE_BYTES: Final = 256 << 20
_META_PAGES: Final = 2


class Scavenger:
    def __init__(self, descriptor: int, both: list[Meta]) -> None:
        self._descriptor = descriptor
        freeing = {meta: pages.last_freeing(descriptor, meta) for meta in both}
        other, self._meta = sorted(
            both,
            key=(lambda meta: meta.transaction)
            if pages.agree(descriptor, both)
            else (lambda meta: (meta.root != NO_PAGE, freeing[meta], meta.transaction)),
        )
        # This is False if the other meta page is so damaged that it may have been the newer one.
        self.has_last_commit = (
            other.transaction + 1 == self._meta.transaction
            or 0 < freeing[other] < freeing[self._meta]
            or other.root == NO_PAGE
        )
        self._page_bytes = self._meta.page_bytes
        self._count = os.fstat(descriptor).st_size // self._page_bytes
        # These are the pages of which nothing is left to save.
        self._is_done = np.zeros(self._count, bool)
        self._found = 0
        self._walked, has_lost_page = self._walk()
        self.is_cut_off = has_lost_page and self._meta.last_page >= self._count

    def items(self) -> Iterator[Item]:
        """Yields the sound values, and then as *remains* the pages that may hold damaged ones."""
        free = self._free_pages()
        end = self._count if self._meta.root == NO_PAGE else self._meta.last_page + 1
        for number in self._walked if free is None else self._live_leaves(free[:end]):
            yield from self._items_of(number)
        if self._found != self._meta.entries:
            self._is_done[:_META_PAGES] = self._is_done[end:] = True
            yield from self._remains(self._is_done if free is None else self._is_done | free)

    def _live_leaves(self, free: NDArray[np.bool_]) -> list[int]:
        """Trusts the lists of free pages, unless only the walk gives a whole set of keys."""
        kept = [x for x in self._walked if x >= len(free) or not free[x]]
        is_walk_whole = self._is_whole(self._walked)
        if is_walk_whole and kept == self._walked:
            return kept
        leaves = [x for x in np.flatnonzero(~free).tolist() if self._kind(x) == LEAF]
        leaves = list(dict.fromkeys(kept + leaves))
        return self._walked if is_walk_whole and not self._is_whole(leaves) else leaves

    def _is_whole(self, leaves: list[int]) -> bool:
        """Tells whether the leaves have as many keys as the tree should, and do not overlap."""
        spans = []
        for page in map(self._read, leaves):
            # The leaves of the tree of free pages have no checksums, and so do not count.
            if (offsets := _listed_offsets(page)) and self._value_at(page, offsets[0]):
                spans.append((key_at(page, offsets[0]), key_at(page, offsets[-1]), len(offsets)))
        is_apart = all(left[1] < right[0] for left, right in pairwise(sorted(spans)))
        return is_apart and sum(count for _, _, count in spans) == self._meta.entries

    def _walk(self) -> tuple[list[int], bool]:
        """Returns the pages that the root leads to, and whether it leads past the file's end."""
        waiting, reached, has_lost_page = [self._meta.root], dict[int, None](), False
        while waiting:
            if (number := waiting.pop()) >= self._count:
                has_lost_page |= number != NO_PAGE
            elif number not in reached:
                page, reached[number] = self._read(number), None
                if HEADER.unpack_from(page)[1] == BRANCH:
                    waiting += (pages.child_at(page, x) for x in reversed(_listed_offsets(page)))
        return list(reached), has_lost_page

    def _free_pages(self) -> NDArray[np.bool_] | None:
        is_free = np.zeros(self._count, bool)
        try:
            for listed in pages.free_pages(self._descriptor, self._meta):
                numbers = np.array(listed, np.uint64)
                is_free[numbers[numbers < self._count]] = True
        except ValueError:
            return None
        return is_free

    def _items_of(self, number: int) -> Iterator[Item]:
        """Finds a leaf's nodes by their offsets, and also by stepping from each to the next."""
        page = self._read(number)
        start, listed = HEADER.unpack_from(page)[3], _listed_offsets(page)
        # Before the first node, a page may still have the bytes of one that was deleted.
        if min(listed, default=start) < start and not all(self._value_at(page, x) for x in listed):
            listed = [x for x in listed if x >= start]
        offsets, is_done = dict.fromkeys(listed), True
        while HEADER_BYTES <= start <= len(page) - NODE.size:
            size, flags, key_bytes = NODE.unpack_from(page, start)
            offsets[start] = None
            start += (NODE.size + key_bytes + (8 if flags & ON_OWN_PAGES else size) + 1) & -2
        for offset in offsets:
            if found := self._value_at(page, offset):
                value, own_pages = found
                self._is_done[own_pages] = True
                self._found += 1
                yield key_at(page, offset), value
            is_done &= bool(found)
        self._is_done[number] |= is_done and bool(offsets)

    def _value_at(self, page: bytes, offset: int) -> tuple[bytes, slice] | None:
        """Returns a node's value if it is sound, and the pages that it has to itself.

        It tries both places where a value can lie, since the flag that tells may be damaged.
        """
        key, size = key_at(page, offset), NODE.unpack_from(page, offset)[0]
        start = offset + NODE.size + len(key)
        if values.is_sound(key, memoryview(value := page[start : start + size])):
            return value, slice(0)
        first = int.from_bytes(page[start : start + 8], "little")
        if size <= min(_MOST_VALUE_BYTES, (self._count - first) * self._page_bytes):
            value = self._read(first, HEADER_BYTES + size)[HEADER_BYTES:]
            if values.is_sound(key, memoryview(value)):
                return value, slice(first, first + (HEADER_BYTES + size - 1) // len(page) + 1)
        return None

    def _remains(self, is_done: NDArray[np.bool_]) -> Iterator[Item]:
        """Keeps each large value in one piece, so that no row in it is cut in two."""
        first = end = 0
        for number in [*np.flatnonzero(~is_done).tolist(), self._count + 1]:
            size = (end - first) * self._page_bytes
            if number != end or self._kind(number) or size >= _MOST_VALUE_BYTES:
                if size:
                    yield keys.REMAINS + first.to_bytes(8, "big"), self._read(first, size)
                first = number
            end = number + 1

    def _kind(self, number: int) -> int:
        """Returns 0 for a page that has no header, such as one in the midst of a large value."""
        own, kind, _, _ = HEADER.unpack(self._read(number, HEADER_BYTES))
        return int(kind) if own == number else 0

    def _read(self, number: int, size: int = 0) -> bytes:
        size = size or self._page_bytes
        return os.pread(self._descriptor, size, number * self._page_bytes).ljust(size, b"\0")


def _listed_offsets(page: bytes) -> list[int]:
    return [x for x in pages.offsets_in(page) if HEADER_BYTES <= x <= len(page) - NODE.size]
