"""What runs on a shard's worker. It keeps nothing that a restart could lose."""

from __future__ import annotations

import asyncio
import os
import pickle
import threading
import uuid
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pprint import pformat
from typing import Any, Final

import swdb
from swdb.formats import Chunk
from swdb.integrations.dask.layout import Shard, verify

# A stored record is read as a dict, so only this many are compared at once.
_COMPARED_AT_ONCE: Final = 500

_opened: Final[dict[Shard, tuple[object, swdb.Collection]]] = {}
_turns: Final[dict[tuple[str, int], threading.Lock]] = {}
# The latest calls that have failed on their clients.
_revoked: Final[deque[str]] = deque(maxlen=10_000)


class _Undo(Exception):
    pass


async def serve(task: bytes, shard: Shard) -> bytes:
    """On a thread of its own, so that no search waits behind writes.

    swdb's errors go back as answers, since Dask would log each with its arguments.
    """

    def answer() -> bytes:
        try:
            return pickle.dumps(pickle.loads(task)(shard), pickle.HIGHEST_PROTOCOL)
        except swdb.Error as error:
            return pickle.dumps(error)

    pool = ThreadPoolExecutor(1)
    answered = pool.submit(answer)
    pool.shutdown(wait=False)
    return await asyncio.wrap_future(answered)


def use(call: Callable[[swdb.Collection], Any], shard: Shard) -> Any:
    """A backup may have taken the place of the files that are open."""
    file = None
    with suppress(OSError):
        status = os.stat(os.path.join(os.path.expanduser(shard.path), "data.mdb"))
        file = status.st_dev, status.st_ino
    if (opened := _opened.get(shard)) is None or opened[0] != file:
        release(shard)
        verify({}, shard)
        opened = _opened[shard] = file, swdb.open(shard.path)[shard.name]
    return call(opened[1])


def release(shard: Shard) -> None:
    """The database closes once the calls that are using it have ended."""
    _opened.pop(shard, None)


def write(token: str, call: Callable[[swdb.Collection], Any], shard: Shard) -> Any:
    """A revoked write either has begun, and so ends before any later one, or never will."""
    with _turns.setdefault((shard.layout, shard.place), threading.Lock()):
        return None if token in _revoked else use(call, shard)


def revoke(token: str, shard: Shard) -> None:
    _revoked.append(token)


def fix_term_kind(kind: str, collection: swdb.Collection) -> str:
    """Returns the kind that the shard has now. A collection's first term fixes it for good."""
    with collection.database.transaction():
        if fixed := collection.stats()["terms"]["kind"]:
            return str(fixed)
        collection.add(id := uuid.uuid4().hex, {0 if kind == "int" else "0": 1.0})
        collection.delete(id)
    return kind


def upsert(chunk: Chunk, collection: swdb.Collection) -> None:
    collection.upsert(chunk.ids, chunk.vectors, metadata=chunk.metadata, texts=chunk.texts)


def add(chunk: Chunk, collection: swdb.Collection) -> None:
    rows = stored_rows(chunk, collection)
    refuse_changes(chunk.take(rows), collection)
    new = chunk.take(sorted({*range(len(chunk.ids))} - {*rows})) if rows else chunk
    collection.add(new.ids, new.vectors, metadata=new.metadata, texts=new.texts)


def stored_rows(chunk: Chunk, collection: swdb.Collection) -> list[int]:
    with collection.database.snapshot():
        return [row for row, id in enumerate(chunk.ids) if id in collection]


def refuse_changes(chunk: Chunk, collection: swdb.Collection) -> None:
    """A record is unchanged if storing it again would leave it as it is, whatever the precision."""
    rows = range(len(chunk.ids))
    for start in rows[::_COMPARED_AT_ONCE]:
        page = chunk.take(rows[start : start + _COMPARED_AT_ONCE])
        with suppress(_Undo), collection.database.transaction():
            before = collection.get_many(page.ids)
            upsert(page, collection)
            for old, new in zip(before, collection.get_many(page.ids), strict=True):
                if old and new and _differ(old, new):
                    raise swdb.DuplicateIdError(
                        f"record {old.id!r} exists and differs; use upsert to replace it"
                    )
            raise _Undo


def _differ(old: swdb.Record, new: swdb.Record) -> bool:
    """As sorted text, NaN equals itself, and 1 differs from True."""
    same_parts = (old.vector, old.text) == (new.vector, new.text)
    return not same_parts or pformat(old.metadata) != pformat(new.metadata)
