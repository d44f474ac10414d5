"""Checks LMDB's own pages with plain reads, since a missing page would crash a read of the map."""

from __future__ import annotations

import mmap
import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import pairwise
from typing import Final, NamedTuple

from lmdb import verify

from swdb_native.base.tree import BRANCH, HEADER_BYTES, LEAF, ON_OWN_PAGES

# A page starts with its number and its kind, the position at which the offsets of its nodes end,
# and that at which the nodes start.
HEADER: Final = struct.Struct("<Q2xHHH")
# A node has the size of its value or the page of its child, then its flags and its key's size.
NODE: Final = struct.Struct("<IHH")
NO_PAGE: Final = (1 << 64) - 1

_PAST_ALL: Final = b"\xff" * 512
_MAGIC: Final = 0xBEEFC0DE
# These are the fields of `Meta`, counted from the start of a meta page.
_META: Final = struct.Struct("<16xII16xI36xQ4xH26xQQQQ")
# Reads that take no lock are tried again if a commit came between.
_TRIES: Final = 5


class Meta(NamedTuple):
    """One of the first two pages, which describe the last two commits."""

    magic: int
    version: int
    page_bytes: int
    free_root: int
    flags: int
    entries: int
    root: int
    last_page: int
    transaction: int


def flaw_at_opening(path: str) -> str | None:
    """Says why a data file is unsafe to map, if it is empty, cut off, or not LMDB's."""
    descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    try:
        if not os.fstat(descriptor).st_size:
            return "is empty"
        for _ in range(_TRIES):
            if not (both := metas(descriptor)):
                return "is cut off, or is not an swdb database"
            if not agree(descriptor, both):
                flaw = "is damaged, or is not an swdb database"
            elif not _has_its_pages(descriptor, latest(both)):
                flaw = "is cut off"
            else:
                return None
            if both == metas(descriptor):
                return flaw
        return None  # A writer is committing too often for the two pages to be read together.
    finally:
        os.close(descriptor)


def problems(path: str) -> list[str]:
    """Walks every page. The caller must hold a transaction, so that none is reused meanwhile."""
    for attempt in range(_TRIES * _TRIES):
        if flaw := flaw_at_opening(path):
            return [f"the data file {flaw}"]
        before = _state(path)
        try:
            found: list[str] = verify.verify(path)  # type: ignore[no-untyped-call]
            found = found or _misfits(path)
        except (verify.VerifyError, struct.error, IndexError, RecursionError) as error:
            found = [str(error)]
        # The verifier measures the file first, and a commit may have made it longer since.
        may_be_false = attempt == 0 or any("EOF" in problem for problem in found)
        if not found or not may_be_false or _state(path) == before:
            break
    return [f"damage to LMDB's own pages: {problem}" for problem in found]


def _misfits(path: str) -> list[str]:
    """Finds what `lmdb` accepts: nodes that a write would garble, and keys that lead astray."""
    with open(path, "rb") as file:
        meta, seen = latest(metas(file.fileno())), {NO_PAGE}
        # Each page has the bounds of its keys. Those of the free lists sort from their last byte.
        waiting = [(meta.root, b"", _PAST_ALL, 1), (meta.free_root, b"", _PAST_ALL, -1)]
        while waiting:
            number, low, high, step = waiting.pop()
            if number in seen:
                continue
            seen.add(number)
            page = os.pread(file.fileno(), meta.page_bytes, number * meta.page_bytes)
            offsets, is_branch = offsets_in(page), HEADER.unpack_from(page)[1] == BRANCH
            chosen = offsets[1:] if is_branch else (offsets[0], offsets[-1])
            bounds = [low, *(key_at(page, offset)[::step] for offset in chosen), high]
            if not _is_filled(page) or bounds != sorted(bounds) or bounds[-2] == high:
                return [f"the nodes of page {number} do not fit each other or the tree"]
            if is_branch:
                children = zip(offsets, pairwise(bounds), strict=True)
                waiting += ((child_at(page, x), *pair, step) for x, pair in children)
    return []


def _is_filled(page: bytes) -> bool:
    _, kind, end, place = HEADER.unpack_from(page)
    for offset in sorted(offsets_in(page)):
        size, flags, key_bytes = NODE.unpack_from(page, offset)
        if offset != place or (kind == LEAF and flags > ON_OWN_PAGES):
            return False
        place += NODE.size + key_bytes + (0 if kind == BRANCH else 8 if flags else size) + 1 & -2
    return bool(place == len(page) and end % 2 == 0)


def _state(path: str) -> tuple[int, list[Meta]]:
    with open(path, "rb") as file:
        return os.fstat(file.fileno()).st_size, metas(file.fileno())


def metas(descriptor: int) -> list[Meta]:
    """Returns both meta pages, or none if the file is too short. Each has the true page size."""

    def read(offset: int) -> Meta:
        return Meta(
            *_META.unpack(os.pread(descriptor, _META.size, offset).ljust(_META.size, b"\0"))
        )

    first = read(0)
    is_confirmed = first.page_bytes and read(first.page_bytes).magic == _MAGIC
    size = first.page_bytes if is_confirmed else mmap.PAGESIZE
    if os.fstat(descriptor).st_size < size + _META.size:
        return []
    return [
        x if x.page_bytes == size else x._replace(magic=0, page_bytes=size)
        for x in (first, read(size))
    ]


def agree(descriptor: int, both: list[Meta]) -> bool:
    """Tells whether the meta pages are LMDB's, and describe commits that follow each other.

    Even commits go to the first page. If a number is wrong, LMDB may take the older for the newer.
    """
    first, second = both
    if {first.magic, second.magic} != {_MAGIC}:
        return False
    if (first.version, first.flags) != (second.version, second.flags):
        return False
    if first.transaction == second.transaction == 0:
        return first.root == second.root
    if abs(first.transaction - second.transaction) != 1 or second.transaction % 2 == 0:
        return False
    older, newer = sorted(both, key=lambda meta: meta.transaction)
    freeing = last_freeing(descriptor, newer)
    return not (freeing == older.transaction - 1 > 0 and last_freeing(descriptor, older) > freeing)


def latest(both: list[Meta]) -> Meta:
    return max(both, key=lambda meta: meta.transaction)


def _has_its_pages(descriptor: int, meta: Meta) -> bool:
    """LMDB never writes a page that one transaction took and freed, so a file may end early."""
    present = os.fstat(descriptor).st_size // meta.page_bytes
    if present > meta.last_page:
        return True
    try:
        free = {x for listed in free_pages(descriptor, meta) for x in listed if x >= present}
    except ValueError:
        return False
    return present >= 2 and len(free) == meta.last_page + 1 - present


def free_pages(descriptor: int, meta: Meta) -> Iterator[tuple[int, ...]]:
    """Yields the lists of free pages. It raises ValueError if they are damaged."""
    with _as_value_error():
        for node in _free_nodes(descriptor, meta):
            size, flags, key_bytes = NODE.unpack_from(node)
            value = node[NODE.size + key_bytes :]
            if flags & ON_OWN_PAGES:
                start = struct.unpack_from("<Q", value)[0] * meta.page_bytes + HEADER_BYTES
                value = os.pread(descriptor, min(size, os.fstat(descriptor).st_size), start)
            yield struct.unpack_from(f"<{struct.unpack_from('<Q', value)[0]}Q", value, 8)


def last_freeing(descriptor: int, meta: Meta) -> int:
    """Returns the last commit that has freed a page, as nearly all do, or 0 if that is unknown."""
    with suppress(ValueError), _as_value_error():
        for node in _free_nodes(descriptor, meta):
            return int(struct.unpack_from("<Q", node, NODE.size)[0])
    return 0


def _free_nodes(descriptor: int, meta: Meta) -> Iterator[bytes]:
    """Yields the nodes of the tree of free pages, newest first. Their keys are commits."""
    waiting, seen = [meta.free_root], {NO_PAGE}
    while waiting:
        if (number := waiting.pop()) in seen:
            continue
        seen.add(number)
        page = os.pread(descriptor, meta.page_bytes, number * meta.page_bytes)
        own, kind, _, _ = HEADER.unpack_from(page)
        if own != number or kind not in (BRANCH, LEAF):
            raise ValueError(f"page {number} is not a part of a tree")
        if kind == BRANCH:
            waiting += (child_at(page, offset) for offset in offsets_in(page))
        else:
            yield from (page[offset:] for offset in reversed(offsets_in(page)))


@contextmanager
def _as_value_error() -> Iterator[None]:
    try:
        yield
    except (struct.error, OverflowError, OSError) as error:
        raise ValueError(error) from None


def key_at(page: bytes, offset: int) -> bytes:
    start = offset + NODE.size
    return page[start : start + NODE.unpack_from(page, offset)[2]]


def child_at(page: bytes, offset: int) -> int:
    low, high, _ = NODE.unpack_from(page, offset)
    return int(high << 32 | low)


def offsets_in(page: bytes) -> tuple[int, ...]:
    """Returns the offsets of a page's nodes, in the order of their keys."""
    end = min(HEADER.unpack_from(page)[2], len(page))
    return struct.unpack_from(f"<{max(0, end - HEADER_BYTES) // 2}H", page, HEADER_BYTES)
