"""Reads stored records in batches, in a form in which they can be written again without loss."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Final

import numpy as np

from swdb.encoders.fingerprints import Vector
from swdb.records.columns import DenseColumn
from swdb.records.searchable import text_to_encode
from swdb.segments import lookup
from swdb.segments.views import OpenCollection
from swdb.storage.manifest import Settings
from swdb.storage.transactions import Reader
from swdb.vectors import Batch
from swdb.vectors.dense import Dense
from swdb.writing.incoming import Incoming, check_records
from swdb_native.rows import listing, rows

# A batch ends once its rows and payloads have this many bytes, which bounds its memory.
_BATCH_BYTES: Final = 8 << 20


@dataclass(frozen=True, slots=True)
class StoredRecords:
    """The columns of some records. They stay valid after the transaction that read them."""

    serials: list[int]
    ids: list[int | str]
    vectors: Batch | list[Vector]
    metadata: list[dict[str, Any] | None]
    texts: list[str | None]
    dense: list[Dense | None]

    def sources(self, searchable: tuple[str, ...]) -> list[str | None]:
        """Returns the text that an encoder is given for each record, if there is one."""
        return [text_to_encode(searchable, *x) for x in zip(self.metadata, self.texts, strict=True)]

    def with_vectors(self, vectors: Mapping[int, Vector]) -> StoredRecords:
        """Replaces the sparse vectors at these positions."""
        if not vectors:
            return self
        old = self.vectors.as_written() if isinstance(self.vectors, Batch) else self.vectors
        return replace(self, vectors=[vectors.get(i, vector) for i, vector in enumerate(old)])

    def with_dense(self, dense: Mapping[int, Dense | None]) -> StoredRecords:
        """Replaces the dense vectors at these positions."""
        return replace(self, dense=[dense.get(i, old) for i, old in enumerate(self.dense)])

    def checked(self, settings: Settings) -> Incoming:
        dense = DenseColumn(self.dense, settings)
        return check_records(self.ids, self.vectors, self.metadata, self.texts, dense=dense)


def read_batch(
    reader: Reader, collection: OpenCollection, addresses: Iterable[int]
) -> StoredRecords:
    """Reads the records of these live rows. If they are large, it reads only the first few."""
    taken, size, table = [], 0, collection.table
    for row in addresses:
        taken.append(row)
        size += rows.end_of(row) - row
        if rows.has_payload(row):
            size += table.payload_size(reader, rows.serial_of(row))
        if size >= _BATCH_BYTES:
            break
    payloads = [lookup.payload_at(reader, table, row) for row in taken]
    return StoredRecords(
        list(map(rows.serial_of, taken)),
        list(map(rows.id_of, taken)),
        _vectors_at(reader, collection, taken),
        [metadata for metadata, _ in payloads],
        [text for _, text in payloads],
        list(map(lookup.dense_at, taken)),
    )


def _vectors_at(reader: Reader, collection: OpenCollection, addresses: list[int]) -> Batch:
    located, starts = np.array(addresses, np.int64), np.empty(len(addresses) + 1, np.int64)
    listing.count_entries(located, len(located), starts)
    numbers, weights = np.empty(starts[-1], np.int64), np.empty(starts[-1], np.float64)
    listing.list_entries(located, len(located), numbers, weights)
    distinct, places = np.unique(numbers, return_inverse=True)
    terms: list[Any] = collection.terms.terms_of(reader, distinct.tolist())
    names = terms if terms and isinstance(terms[0], str) else None
    return Batch(
        starts,
        places if names else np.array(terms, np.int64)[places],
        weights.astype(np.float32),
        names,
        np.array(list(map(rows.is_rounded, addresses)), np.bool_),
    )
