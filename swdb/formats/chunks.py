"""A chunk is a group of checked records that one call to `Collection.add` can store."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Final

import numpy as np

from swdb.errors import InputError, brief
from swdb.params import count
from swdb.records import payloads
from swdb.records.columns import DenseColumn, check_columns
from swdb.records.ids import is_one_id
from swdb.vectors import Batch, as_listed
from swdb.vectors.dense import Dense

# Larger chunks mean fewer commits in an import, and more memory.
CHUNK_ROWS: Final = 20_000
CHUNK_ENTRIES: Final = 4_000_000


@dataclass(frozen=True, slots=True)
class Chunk:
    """A group of records, whose attributes are the arguments of `Collection.add`.

    Get one from `read` or `Chunk.of`. Iterating over `vectors` gives dicts. `vectors`, `metadata`,
    `texts` and `dense` are each None if no record has that part.
    """

    ids: Sequence[int | str]
    vectors: Iterable[dict[Any, float] | None] | None
    metadata: list[dict[str, Any] | None] | None
    texts: list[str | None] | None
    _place: Callable[[int], str]  # This names the file and the line of the record at a position.
    dense: list[Dense | None] | None = None

    def __repr__(self) -> str:
        return f"<swdb.formats.Chunk of {len(self.ids):,}, ids {brief(list(self.ids[:20]))}>"

    @staticmethod
    def of(
        ids: Any, vectors: Any = None, *, metadata: Any = None, texts: Any = None, dense: Any = None
    ) -> Chunk:
        """Makes a chunk from the arguments of `Collection.add`, without needing a database.

        It checks them as `add` does, and raises `InputError` if one is wrong.
        """
        listed = None if is_one_id(ids) else as_listed(vectors)
        sparse = vectors if listed is None else listed
        records = check_columns(ids, sparse, metadata, texts, dense=DenseColumn(dense, None))
        given: Any = None if vectors is None else records.vectors
        # A missing vector differs from an empty one, as an encoder fills it in.
        if listed is not None and any(vector is None for vector in listed):
            pairs = zip(listed, records.vectors.as_written(), strict=True)
            given = [None if vector is None else checked for vector, checked in pairs]
        parts = list(zip(*map(payloads.unpack, records.payloads or ()), strict=True)) or [(), ()]
        metadata, texts = map(column_of, parts)
        copies = records.dense and [x if x is None else x.copy() for x in records.dense]
        return Chunk(records.ids, given, metadata, texts, "row {}".format, copies)

    def take(self, rows: Iterable[int | np.integer[Any]]) -> Chunk:
        """Returns a chunk of the records at these positions, in this order. The first is 0."""
        if not isinstance(rows, Iterable) or getattr(rows, "ndim", 1) != 1:
            raise InputError(f"rows must be a list of positions, not {brief(rows)}")
        places, size = list(rows), len(self.ids)
        if not all(type(row) is int and 0 <= row < size for row in places):
            places = [count("a row", row, 0, size - 1) for row in places]

        def chosen(column: Any) -> Any:
            if type(column) is Batch:
                return column.take(np.array(places, np.int64))
            return None if column is None else [column[row] for row in places]

        ids, vectors, metadata, texts, dense = map(
            chosen, (self.ids, self.vectors, self.metadata, self.texts, self.dense)
        )
        return Chunk(ids, vectors, metadata, texts, "row {}".format, dense)


def joined(chunks: Iterable[Chunk], most_rows: int) -> Iterator[Chunk]:
    """Joins neighboring chunks that have no vectors, because one large write is quicker."""
    waiting, rows = list[Chunk](), 0
    for chunk in chunks:
        has_vectors = chunk.vectors is not None or chunk.dense is not None
        if waiting and (has_vectors or rows + len(chunk.ids) > most_rows):
            yield _join(waiting)
            waiting, rows = [], 0
        if not has_vectors:
            waiting.append(chunk)
            rows += len(chunk.ids)
        else:
            yield chunk
    if waiting:
        yield _join(waiting)


def _join(chunks: list[Chunk]) -> Chunk:
    rows = [(chunk, row) for chunk in chunks for row in range(len(chunk.ids))]
    metadata = column_of(tuple(x.metadata and x.metadata[row] for x, row in rows))
    texts = column_of(tuple(x.texts and x.texts[row] for x, row in rows))
    ids = [id for chunk in chunks for id in chunk.ids]
    return Chunk(ids, None, metadata, texts, lambda row: rows[row][0]._place(rows[row][1]))


def rows_from(name: str, first: int) -> Callable[[int], str]:
    """Returns a function that names a row of a matrix, counting on from the row `first`."""
    return lambda row: f"{name}: row {first + row}"


def column_of(values: tuple[Any, ...]) -> list[Any] | None:
    return None if all(x is None for x in values) else list(values)
