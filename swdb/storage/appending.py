"""Stores a run of ascending keys so that they fill LMDB's pages.

LMDB splits a full page into two halves, unless the new key is the page's last. All our keys share
one table, so other keys always follow a run, and it would leave every page half empty. Two fillers,
which each take half a page, force a page to end after the run. They are gone before the commit.
"""

from __future__ import annotations

from collections.abc import Iterable
from itertools import islice
from typing import Final

from swdb.storage.transactions import Writer

# A shorter run would not save the pages that the fillers make LMDB write.
FEWEST: Final = 500
# A filler leaves this much of half a page for LMDB's headers, so that it stays in the page itself.
_HEADER_BYTES: Final = 24
# No key has these bytes after its prefix, and they sort after whatever does follow it.
_PAST_ALL: Final = b"\xff" * 9


def put_run(writer: Writer, prefix: bytes, keys: list[bytes], bodies: Iterable[bytes]) -> None:
    """Stores values under a prefix. They take the least room if each key is the greatest so far."""
    items = zip(keys, bodies, strict=True)
    if len(keys) < FEWEST:
        writer.put_many(items)
        return
    first, second = prefix + _PAST_ALL + b"1", prefix + _PAST_ALL + b"2"
    filler = bytes(writer.map.files.stat()["psize"] // 2 - _HEADER_BYTES - len(first))
    # Without some keys of the run, LMDB would join its page to the next when the filler goes.
    writer.put_many(islice(items, FEWEST // 2))
    writer.raw.put(first, filler)
    writer.raw.put(second, filler)
    writer.raw.delete(first)
    writer.put_many(items)
    writer.raw.delete(second)
