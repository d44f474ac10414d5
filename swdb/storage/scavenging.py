"""Finds the values of a data file whose tree is damaged, with plain reads and without LMDB.

A value proves itself by its checksum, but so does an old version of it in a free page. So a leaf
counts only if a flawless walk of the tree reaches it, or else if the lists of free pages lack it.
One piece of damage cannot spoil both.
"""

from __future__ import annotations

import os
import struct
from collections.abc import Iterator
from typing import Final, TypeAlias

import numpy as np
from numpy.typing import NDArray

from swdb.storage import keys, pages
from swdb.storage.pages import HEADER, NO_PAGE, NODE, Meta
from swdb_native.base import values
from swdb_native.base.tree import BRANCH, HEADER_BYTES, LEAF, ON_OWN_PAGES

Item: TypeAlias = tuple[bytes, bytes]

# No value of swdb's is larger, so a larger size is damage.
_MOST_VALUE_BYTES: Final = 256 << 20
_META_PAGES: Final = 2


class Scavenger:
    def __init__(self, descriptor: int, both: list[Meta]) -> None:
        self._descriptor = descriptor
        self._meta = pages.latest(both) if pages.agree(*both) else max(both, key=self._recency)
        self._page_bytes = self._meta.page_bytes
        self._count = os.fstat(descriptor).st_size // self._page_bytes
        # These are the pages of which nothing is left to save.
        self._is_done = np.zeros(self._count, bool)
        self._is_flawless = True
        self._has_lost_child = False
        self._walked = self._walk()

    @property
    def is_cut_off(self) -> bool:
        """True if pages of the tree lie past the end of the file."""
        return self._has_lost_child and self._meta.last_page >= self._count

    def items(self) -> Iterator[Item]:
        """Yields the sound values, and then as *remains* the pages that may hold damaged ones."""
        free, leaves = self._free_pages(), self._walked
        end = self._count if self._meta.root == NO_PAGE else self._meta.last_page + 1
        if not self._is_flawless and free is not None:
            found = [x for x in range(min(end, self._count)) if self._kind(x) == LEAF]
            leaves = [x for x in sorted({*leaves, *found}) if not free[x]]
        for number in leaves:
            yield from self._items_of(number)
        if not self._is_flawless:
            self._is_done[:_META_PAGES] = self._is_done[end:] = True
            yield from self._remains(self._is_done if free is None else self._is_done | free)

    def _recency(self, meta: Meta) -> tuple[bool, int, int]:
        """A commit also leaves its number on the list of the pages that it has freed."""
        try:
            commits = [commit for commit, _ in pages.free_lists(self._descriptor, meta)]
        except ValueError:
            return False, 0, 0
        return meta.root != NO_PAGE, max(commits, default=0), meta.transaction

    def _walk(self) -> list[int]:
        """Returns the pages that the root leads to, and notes if they are not a whole tree."""
        waiting, reached, entries, last = [self._meta.root], dict[int, None](), 0, b""
        while waiting:
            if (number := waiting.pop()) >= self._count or number in reached:
                self._has_lost_child |= self._count <= number != NO_PAGE
                self._is_flawless = False
                continue
            page, reached[number] = self._read(number), None
            if HEADER.unpack_from(page)[1] == BRANCH:
                children = [NODE.unpack_from(page, x) for x in _listed_offsets(page)]
                waiting += [flags << 32 | low for low, flags, _ in reversed(children)]
                continue
            for offset in _listed_offsets(page):
                self._is_flawless &= last < (key := _key_at(page, offset))
                entries, last = entries + 1, key
        self._is_flawless &= entries == self._meta.entries
        return list(reached)

    def _free_pages(self) -> NDArray[np.bool_] | None:
        is_free = np.zeros(self._count, bool)
        try:
            for _, listed in pages.free_lists(self._descriptor, self._meta):
                numbers = np.array(listed, np.uint64)
                is_free[numbers[numbers < self._count]] = True
        except ValueError:
            return None
        return is_free

    def _items_of(self, number: int) -> list[Item]:
        """Finds a leaf's nodes by their offsets, and also by stepping from each to the next."""
        page = self._read(number)
        _, kind, _, start = HEADER.unpack_from(page)
        listed = {x: self._item_at(page, x) for x in _listed_offsets(page)}
        is_whole = None not in listed.values()
        # Before the first node, a page may still have the bytes of one that was deleted.
        found = {x: item for x, item in listed.items() if is_whole or x >= start}
        while HEADER_BYTES <= start <= len(page) - NODE.size:
            if start not in found:
                found[start] = self._item_at(page, start)
            size, flags, key_bytes = NODE.unpack_from(page, start)
            start += (NODE.size + key_bytes + (8 if flags & ON_OWN_PAGES else size) + 1) & -2
        self._is_done[number] = is_whole = is_whole and None not in found.values()
        self._is_flawless &= is_whole or kind == BRANCH
        return sorted(filter(None, found.values()))

    def _item_at(self, page: bytes, offset: int) -> Item | None:
        """Tries both places where a value can lie, since the flag that tells may be damaged."""
        key, size = _key_at(page, offset), NODE.unpack_from(page, offset)[0]
        start = offset + NODE.size + len(key)
        if values.is_sound(key, memoryview(value := page[start : start + size])):
            return key, value
        first = int.from_bytes(page[start : start + 8], "little")
        if size <= min(_MOST_VALUE_BYTES, (self._count - first) * self._page_bytes):
            value = self._read(first, HEADER_BYTES + size)[HEADER_BYTES:]
            if values.is_sound(key, memoryview(value)):
                last = first + (HEADER_BYTES + size - 1) // self._page_bytes
                self._is_done[first : last + 1] = True
                return key, value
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


def _key_at(page: bytes, offset: int) -> bytes:
    start = offset + NODE.size
    return page[start : start + struct.unpack_from("<H", page, start - 2)[0]]
