"""Checks LMDB's own pages with plain reads, since a missing page would crash a read of the map."""

from __future__ import annotations

import os
import struct
from collections.abc import Iterator
from typing import Final, NamedTuple

from lmdb import verify

_MAGIC: Final = 0xBEEFC0DE
# These are the fields of `_Meta`, counted from the start of a meta page.
_META: Final = struct.Struct("<16xI20xI36xQ48xQQ")
# A page starts with its flags, and with the position at which the offsets of its nodes end.
_HEADER: Final = struct.Struct("<10xHH2x")
# A node has the size of its value or the page of its child, then its flags and its key's size.
_NODE: Final = struct.Struct("<IHH")
_BRANCH: Final = 1
_ON_OWN_PAGES: Final = 1
_NO_PAGE: Final = (1 << 64) - 1
# Reads that take no lock are tried again if a commit came between.
_TRIES: Final = 5


class _Meta(NamedTuple):
    magic: int
    page_bytes: int
    free_root: int
    last_page: int
    transaction: int


def flaw_of_length(path: str) -> str | None:
    """Says why a data file is unsafe to map, if it is empty, cut off, or not LMDB's."""
    descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    try:
        if not os.fstat(descriptor).st_size:
            return "is empty"
        for _ in range(_TRIES):
            meta = _latest_meta(descriptor)
            if meta is None:
                return "is cut off or damaged, or is not an swdb database"
            if _has_its_pages(descriptor, meta):
                return None
            if meta == _latest_meta(descriptor):
                break
        return "is cut off"
    finally:
        os.close(descriptor)


def problems(path: str) -> list[str]:
    """Walks every page. The caller must hold a transaction, so that none is reused meanwhile."""
    for attempt in range(_TRIES * _TRIES):
        if flaw := flaw_of_length(path):
            return [f"the data file {flaw}"]
        before = _state(path)
        try:
            found: list[str] = verify.verify(path)  # type: ignore[no-untyped-call]
        except (verify.VerifyError, struct.error, IndexError, RecursionError) as error:
            found = [str(error)]
        # The verifier measures the file first, and a commit may have made it longer since.
        may_be_false = attempt == 0 or any("EOF" in problem for problem in found)
        if not found or not may_be_false or _state(path) == before:
            break
    return [f"damage to LMDB's own pages: {problem}" for problem in found]


def _state(path: str) -> tuple[int, _Meta | None]:
    with open(path, "rb") as file:
        return os.fstat(file.fileno()).st_size, _latest_meta(file.fileno())


def _latest_meta(descriptor: int) -> _Meta | None:
    try:
        first = _Meta(*_META.unpack(os.pread(descriptor, _META.size, 0)))
        second = _Meta(*_META.unpack(os.pread(descriptor, _META.size, first.page_bytes)))
    except struct.error:
        return None
    if (first.magic, second.magic) != (_MAGIC, _MAGIC) or first.page_bytes != second.page_bytes:
        return None
    return max(first, second, key=lambda meta: meta.transaction) if first.page_bytes else None


def _has_its_pages(descriptor: int, meta: _Meta) -> bool:
    """LMDB never writes a page that one transaction took and freed, so a file may end early."""
    size = os.fstat(descriptor).st_size
    present = size // meta.page_bytes
    if present > meta.last_page:
        return True
    try:
        free = {page for page in _free_pages(descriptor, meta, size) if page >= present}
    except (struct.error, OverflowError, OSError):
        return False
    return present >= 2 and len(free) == meta.last_page + 1 - present


def _free_pages(descriptor: int, meta: _Meta, file_bytes: int) -> Iterator[int]:
    waiting, seen = [meta.free_root], {_NO_PAGE}
    while waiting:
        if (number := waiting.pop()) in seen:
            continue
        seen.add(number)
        page = os.pread(descriptor, meta.page_bytes, number * meta.page_bytes)
        kind, end = _HEADER.unpack_from(page)
        for (offset,) in struct.iter_unpack("<H", page[_HEADER.size : end]):
            size, flags, key_bytes = _NODE.unpack_from(page, offset)
            if kind & _BRANCH:
                waiting.append(flags << 32 | size)
                continue
            value = page[offset + _NODE.size + key_bytes :]
            if flags & _ON_OWN_PAGES:
                start = struct.unpack_from("<Q", value)[0] * meta.page_bytes + _HEADER.size
                value = os.pread(descriptor, min(size, file_bytes), start)
            yield from struct.unpack_from(f"<{struct.unpack_from('<Q', value)[0]}Q", value, 8)
