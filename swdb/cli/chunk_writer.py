"""Stores an import's records and counts them. It skips those that an earlier run has stored."""

from __future__ import annotations

import json
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import repeat
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

import swdb
from swdb.cli.output import counted
from swdb.errors import brief
from swdb.formats import Chunk, tags
from swdb.formats.fields import NUMBERING_ADVICE
from swdb.formats.texts import is_earlier_form
from swdb.params import WEIGHT_ERRORS
from swdb.results import with_dense
from swdb.vectors import Batch

# A stored record takes about 10 KB once it is read, so only this many are held at once.
_COMPARED_AT_ONCE: Final = 500


class ChunkWriter:
    def __init__(
        self,
        collection: swdb.Collection,
        *,
        replace: bool,
        owns: Callable[[swdb.Record], bool] | None = None,
    ) -> None:
        """`owns` says which stored records may be overwritten even without `replace`."""
        self._owns = owns
        self._collection = collection
        self._replace = replace
        settings = collection.settings
        self._tolerance = WEIGHT_ERRORS[settings["precision"]]
        self._has_encoder = settings["encoder"] is not None
        self._has_dense_model = isinstance(settings["dense"], str)
        self._was_empty = len(collection) == 0
        self.records = 0
        # These count the records that came with a sparse vector, a dense one, and neither.
        self.with_vectors = self.with_dense = self.bare = 0
        self._unchanged = self._replaced = 0
        # These are the ids so far, if the import numbered every record itself.
        self._numbered: range | None = None
        self._last_place = ""

    def store(self, chunk: Chunk) -> None:
        """Stores all of these records or none."""
        # Checking the first id saves a second run from encoding every text again.
        if chunk.ids[0] not in self._collection:
            try:
                with _interrupt_deferred(), errors_located(chunk):
                    self._collection.add(
                        chunk.ids,
                        chunk.vectors,
                        metadata=chunk.metadata,
                        texts=chunk.texts,
                        dense=chunk.dense,
                    )
                    self._count(chunk, 0, 0)
                return
            except swdb.DuplicateIdError:
                pass
        wanted, replaced, unchanged = self._compare(chunk)
        with _interrupt_deferred(), errors_located(chunk):
            if wanted:
                rows, records = zip(*wanted.values(), strict=True)
                ids, vectors, metadata, texts = zip(*records, strict=True)
                # A batch is passed on as a batch, because it knows which weights were rounded.
                given = (
                    chunk.vectors.take(np.array(rows)) if type(chunk.vectors) is Batch else vectors
                )
                write = (
                    self._collection.upsert if self._replace or replaced else self._collection.add
                )
                dense = [record.dense for record in records]
                write(ids, given, metadata=metadata, texts=texts, dense=dense)
            self._count(chunk, replaced, unchanged)

    def summary(self) -> str:
        """Describes what has been stored so far, in a sentence without its full stop."""
        if not self.records:
            return "No records were stored"
        counts = {
            "added": self.records - self._replaced - self._unchanged,
            "replaced": self._replaced,
            "unchanged": self._unchanged,
        }
        outcomes = ", ".join(f"{count:,} {word}" for word, count in counts.items() if count)
        if (ids := self._numbered) is None:
            which = f"up to {self._last_place.replace(': ', ', ')}"
        else:
            which = f"as ids {ids[0]} to {ids[-1]}" if len(ids) > 1 else f"as id {ids[0]}"
        return f"Stored {counted(self.records, 'record')} {which} ({outcomes})"

    def _count(self, chunk: Chunk, replaced: int, unchanged: int) -> None:
        before, self._numbered = self._numbered if self.records else chunk.ids, None
        if isinstance(chunk.ids, range) and isinstance(before, range):
            self._numbered = range(before.start, chunk.ids.stop)
        self._last_place = chunk._place(len(chunk.ids) - 1)
        self.records += len(chunk.ids)
        sparse, dense = (_are_given(x, len(chunk.ids)) for x in (chunk.vectors, chunk.dense))
        self.with_vectors += int(sparse.sum())
        self.with_dense += int(dense.sum())
        self.bare += int((~sparse & ~dense).sum())
        self._replaced += replaced
        self._unchanged += unchanged

    def _compare(self, chunk: Chunk) -> tuple[dict[int | str, Any], int, int]:
        """Returns the records to write, and the numbers of replaced and unchanged records."""
        wanted: dict[int | str, Any] = {}
        replaced = unchanged = 0
        parts = (chunk.vectors, chunk.metadata, chunk.texts, chunk.dense)
        columns: Any = (repeat(None) if x is None else x for x in parts)
        given = (
            with_dense(swdb.Record(*x[:4]), x[4]) for x in zip(chunk.ids, *columns, strict=False)
        )
        for row, (record, stored) in enumerate(zip(given, self._stored(chunk), strict=True)):
            id = record[0]
            is_owned = self._owns and stored and id not in wanted and self._owns(stored)
            may_replace = self._replace or is_owned
            if (old := wanted[id][1] if id in wanted else stored) is None:
                wanted[id] = row, record
            elif self._is_same(old, record) or (not may_replace and is_earlier_form(old, record)):
                unchanged += 1
            elif may_replace:
                wanted[id], replaced = (row, record), replaced + 1
            elif id in chunk.ids[:row] or (self._was_empty and not isinstance(chunk.ids, range)):
                raise swdb.DuplicateIdError(
                    f"{chunk._place(row)} differs from an earlier record {brief(id)}, so the ids "
                    f"repeat; {NUMBERING_ADVICE}"
                )
            else:
                raise swdb.DuplicateIdError(
                    f"{chunk._place(row)} differs from the stored record {brief(id)}; use "
                    f"--replace to overwrite it{_other_advice(chunk, record[2])}"
                )
        return wanted, replaced, unchanged

    def _stored(self, chunk: Chunk) -> Iterator[swdb.Record | None]:
        for start in range(0, len(chunk.ids), _COMPARED_AT_ONCE):
            yield from self._collection.get_many(chunk.ids[start : start + _COMPARED_AT_ONCE])

    def _is_same(self, old: Any, new: Any) -> bool:
        (_, stored, old_metadata, old_text), (_, vector, metadata, text) = old, new
        if text != old_text or _as_json(metadata) != _as_json(old_metadata):
            return False
        is_modelled = new.dense is None and self._has_dense_model
        if not (is_modelled or np.array_equal(old.dense, new.dense)):
            return False
        if vector is None and text is not None and self._has_encoder:
            return True
        stored, vector = stored or {}, vector or {}
        if stored.keys() != vector.keys():
            return False
        weights = np.array([list(vector.values()), list(map(stored.get, vector))], np.float32)
        difference = np.abs(weights[0].astype(np.float64) - weights[1]).max(initial=0)
        return bool(difference <= self._tolerance * np.abs(weights[0]).max(initial=0))


def _are_given(column: object, count: int) -> NDArray[np.bool_]:
    if isinstance(column, list):
        return np.array([x is not None for x in column], np.bool_)
    return np.full(count, column is not None)


def _other_advice(chunk: Chunk, metadata: dict[str, Any] | None) -> str:
    """An id that the import made up may belong to an unrelated record, so say how to avoid it."""
    if isinstance(chunk.ids, range):
        return ", or --first-id to number the rows otherwise"
    if metadata and {"source", "passage"} <= metadata.keys():
        return ", or if that is from another file of this name, import a folder that holds both"
    return ", or if the file repeats its ids, --id-field '' to number the records"


def _as_json(metadata: dict[str, Any] | None) -> str:
    """Metadata is compared as JSON, in which NaN equals itself and 1 differs from True."""
    return json.dumps(tags.encode(metadata), sort_keys=True) if metadata else ""


@contextmanager
def errors_located(chunk: Chunk) -> Iterator[None]:
    """Adds the file and the line to an error that names a record."""
    try:
        yield
    except swdb.DuplicateIdError:
        raise
    except swdb.InputError as error:
        cause = str(error).removesuffix("; nothing was written")
        for row, id in enumerate(chunk.ids):
            if cause.startswith((f"record {brief(id)}:", f"the id {brief(id)} ")):
                raise swdb.InputError(f"{chunk._place(row)}: {cause}") from None
        raise swdb.InputError(cause) from None


@contextmanager
def _interrupt_deferred() -> Iterator[None]:
    """Delays the first Ctrl-C, so that a chunk that was committed is always counted too."""
    if (
        threading.current_thread() is not threading.main_thread()
        or signal.getsignal(signal.SIGINT) is not signal.default_int_handler
    ):
        yield
        return
    interrupted = False

    def defer(_signal: int, _frame: object) -> None:
        nonlocal interrupted
        interrupted = True
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, defer)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if interrupted:
            raise KeyboardInterrupt
