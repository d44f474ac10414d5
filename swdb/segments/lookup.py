"""Reads whole records from a collection's rows, by id or by the address of a row."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from swdb.errors import NotFoundError, brief
from swdb.results import Record, with_dense
from swdb.segments.views import OpenCollection, SegmentView, View
from swdb.storage.records import RecordTable
from swdb.storage.transactions import Reader
from swdb.vectors.dense import Dense
from swdb_native.rows import rows


def get_many(
    reader: Reader, collection: OpenCollection, ids: Sequence[int | str]
) -> list[Record | None]:
    view = collection.view(reader)
    serials = collection.table.serials(reader, ids)
    return [None if x is None else record_at(reader, collection, _row(view, x)) for x in serials]


def need(reader: Reader, collection: OpenCollection, id: int | str) -> Record:
    (record,) = get_many(reader, collection, [id])
    if record is None:
        raise NotFoundError(f"collection {collection.name!r} has no record {brief(id)}")
    return record


def record_at(reader: Reader, collection: OpenCollection, row: int) -> Record:
    numbers, weights = rows.entries_of(row)
    vector = dict(zip(collection.terms.terms_of(reader, numbers), weights, strict=True))
    record = Record(rows.id_of(row), vector, *payload_at(reader, collection.table, row))
    return with_dense(record, dense_at(row))


def dense_at(row: int) -> Dense | None:
    """Returns a copy of a row's dense vector, if it has one."""
    values = rows.dense_bytes(row)
    return None if values is None else np.frombuffer(values, np.float32).copy()


def id_at(segment_view: SegmentView, row: int) -> int | str:
    return rows.id_of(segment_view.segment.row_at(row))


def payload_at(
    reader: Reader, table: RecordTable, row: int
) -> tuple[dict[str, Any] | None, str | None]:
    """Returns the metadata and the text of a live row."""
    if rows.has_payload(row):
        return table.payload(reader, rows.serial_of(row))
    return None, None


def _row(view: View, serial: int) -> int:
    segment_view, row = view.locate(serial)
    return segment_view.segment.row_at(row)
