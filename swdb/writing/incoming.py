"""The records of one write. They are checked in full before the write lock is taken."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from swdb.filters.field_keys import record_keys
from swdb.records.columns import DenseColumn, Encode, check_columns
from swdb.results import Record
from swdb.vectors import Batch
from swdb.vectors.dense import Dense, DenseSettings


class Incoming(NamedTuple):
    ids: list[Any]
    vectors: Batch
    payloads: list[bytes] | None  # This is None if no metadata or texts were passed.
    keys: list[list[bytes]] | None  # Each record's field keys, or None if none has metadata.
    dense: list[Dense | None] | None  # This is None if no record has a dense vector.
    has_texts: bool = False  # Whether the call passed any text. Parts of a write do not keep it.

    def take(self, rows: Sequence[int]) -> Incoming:
        return Incoming(
            [self.ids[row] for row in rows],
            self.vectors.take(np.array(rows, np.int64)),
            self.payloads and [self.payloads[row] for row in rows],
            self.keys and [self.keys[row] for row in rows],
            self.dense and [self.dense[row] for row in rows],
        )

    def slice(self, first: int, end: int) -> Incoming:
        return Incoming(
            self.ids[first:end],
            self.vectors.slice(first, end),
            self.payloads and self.payloads[first:end],
            self.keys and self.keys[first:end],
            self.dense and self.dense[first:end],
        )


def check_records(
    ids: object,
    vectors: object,
    metadata: object,
    texts: object,
    encode: Encode | None = None,
    dense: DenseColumn | None = None,
) -> Incoming:
    """Checks a write's arguments. `encode` makes the vectors of records that have only a text."""
    checked = check_columns(ids, vectors, metadata, texts, encode, dense)
    listed, fields = checked.ids, checked.metadata
    keys = list(map(record_keys, listed, fields)) if fields and any(fields) else None
    return Incoming(
        listed, checked.vectors, checked.payloads, keys, checked.dense, checked.has_texts
    )


def check_stored(records: Sequence[Record], settings: DenseSettings) -> Incoming:
    """Prepares one or more records that have been read, so that they can be written again whole."""
    ids, vectors, metadata, texts = map(list, zip(*records, strict=True))
    dense = DenseColumn([record.dense for record in records], settings)
    return check_records(ids, vectors, metadata, texts, dense=dense)
