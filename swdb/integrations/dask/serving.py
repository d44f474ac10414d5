"""The functions that run on a shard's worker. They keep no state that a restart could lose."""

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

import numpy as np

import swdb
from swdb.formats import Chunk
from swdb.integrations.dask.layout import Shard, verify

# A stored vector is read as a dict, which is large, so only this many are compared at once.
_COMPARED_AT_ONCE: Final = 500

# Each open shard's collection, with the identity of the data file that it was opened from.
_opened: Final[dict[Shard, tuple[object, swdb.Collection]]] = {}
_write_locks: Final[dict[tuple[str, int], threading.Lock]] = {}
# The tokens of the latest calls that have failed on their clients.
_revoked: Final[deque[str]] = deque(maxlen=10_000)


class _Undo(Exception):
    """Rolls back a transaction that only served to compare records."""


async def serve(task: bytes, shard: Shard) -> bytes:
    """Runs a task on a thread of its own, so that no search waits behind a write.

    swdb's errors are returned and not raised, because Dask would log each with its arguments.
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
    """Calls a function with the shard's collection, which stays open between calls.

    If the shard has been repaired, restored or replaced since, it is verified and opened again.
    """
    file = None
    with suppress(OSError):
        status = os.stat(os.path.join(os.path.expanduser(shard.path), "data.mdb"))
        file = status.st_dev, status.st_ino
    if (collection := _still_open(shard, file)) is None:
        release(shard)
        verify({}, shard)
        collection = swdb.open(shard.path)[shard.name]
        _opened[shard] = file, collection
    return call(collection)


def _still_open(shard: Shard, file: object) -> swdb.Collection | None:
    opened = _opened.get(shard)
    if opened is None or opened[0] != file:
        return None
    try:
        len(opened[1])  # This fails if a repair has replaced the collection by a new one.
    except swdb.Error:
        return None
    return opened[1]


def release(shard: Shard) -> None:
    """Lets go of the shard. Its database closes once the calls that are using it have ended."""
    _opened.pop(shard, None)


def write(token: str, call: Callable[[swdb.Collection], Any], shard: Shard) -> Any:
    """Runs a write, unless its client has given up on it and revoked its token.

    The lock orders the writes. So a revoked write has either begun, and will end before any later
    write starts, or it will never run.
    """
    with _write_locks.setdefault((shard.layout, shard.place), threading.Lock()):
        return None if token in _revoked else use(call, shard)


def revoke(token: str, shard: Shard) -> None:
    _revoked.append(token)


def fix_term_kind(kind: str, collection: swdb.Collection) -> str:
    """Sets the shard's kind of terms if it has none yet, and returns the kind that it has.

    A collection's first term decides the kind for good, so one record is added and deleted.
    """
    with collection.database.transaction():
        if fixed := collection.stats()["terms"]["kind"]:
            return str(fixed)
        collection.add(id := uuid.uuid4().hex, {0 if kind == "int" else "0": 1.0})
        collection.delete(id)
    return kind


def upsert(chunk: Chunk, collection: swdb.Collection) -> None:
    collection.upsert(
        chunk.ids, chunk.vectors, metadata=chunk.metadata, texts=chunk.texts, dense=chunk.dense
    )


def add(chunk: Chunk, collection: swdb.Collection) -> None:
    rows = stored_rows(chunk, collection)
    refuse_changes(chunk.take(rows), collection)
    new = chunk.take(sorted({*range(len(chunk.ids))} - {*rows})) if rows else chunk
    collection.add(new.ids, new.vectors, metadata=new.metadata, texts=new.texts, dense=new.dense)


def stored_rows(chunk: Chunk, collection: swdb.Collection) -> list[int]:
    with collection.database.snapshot():
        return [row for row, id in enumerate(chunk.ids) if id in collection]


def refuse_changes(chunk: Chunk, collection: swdb.Collection) -> None:
    """Raises `DuplicateIdError` if a record differs from the stored one with the same id.

    The records are stored, read back and rolled back, so that rounding is not seen as a difference.
    """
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
    """Metadata is compared as text, so that NaN equals itself and 1 differs from True."""
    same_parts = (old.vector, old.text) == (new.vector, new.text) and _same_dense(old, new)
    return not same_parts or pformat(old.metadata) != pformat(new.metadata)


def _same_dense(old: swdb.Record, new: swdb.Record) -> bool:
    """A model's last digits depend on the other texts in its batch, so those do not count."""
    if old.dense is None or new.dense is None:
        return old.dense is new.dense
    return bool(np.abs(old.dense - new.dense).max() <= 1e-5 * np.abs(old.dense).max())
