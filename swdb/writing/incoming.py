"""The records of one write. They are checked in full before the write lock is taken."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from swdb.filters.field_keys import record_keys
from swdb.records.columns import Encode, check_columns
from swdb.vectors import Batch


@dataclass(frozen=True, slots=True)
class Incoming:
    ids: list[Any]
    vectors: Batch
    # Each record's payload and field keys. Both are None if no metadata or texts were passed.
    payloads: list[bytes] | None
    keys: list[list[bytes]] | None
    has_texts: bool = False  # Whether the call passed any text. Parts of a write do not keep it.

    def take(self, rows: Sequence[int]) -> Incoming:
        return Incoming(
            [self.ids[row] for row in rows],
            self.vectors.take(np.array(rows, np.int64)),
            self.payloads and [self.payloads[row] for row in rows],
            self.keys and [self.keys[row] for row in rows],
        )

    def slice(self, first: int, end: int) -> Incoming:
        return Incoming(
            self.ids[first:end],
            self.vectors.slice(first, end),
            self.payloads and self.payloads[first:end],
            self.keys and self.keys[first:end],
        )


def check_records(
    ids: object, vectors: object, metadata: object, texts: object, encode: Encode | None = None
) -> Incoming:
    """Checks a write's arguments. `encode` makes the vectors of records that have only a text."""
    listed, batch, fields, packed, has_texts = check_columns(ids, vectors, metadata, texts, encode)
    keys = None if fields is None else list(map(record_keys, listed, fields))
    return Incoming(listed, batch, packed, keys, has_texts)
