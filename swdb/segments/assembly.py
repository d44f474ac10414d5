"""Puts rows and field keys together into a buffer, which is a segment without lists."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from swdb.segments import bitmaps
from swdb.segments.bitmaps import Bitmap
from swdb.segments.segment import Head, Segment
from swdb.storage.arrays import Array
from swdb_native.base import chunked, memory
from swdb_native.rows import fields, rows

Ints: TypeAlias = NDArray[np.int64]


class Pieces(NamedTuple):
    """Byte strings that lie anywhere in memory."""

    addresses: Ints
    sizes: Ints

    @staticmethod
    def end_to_end(data: object, bounds: Ints) -> Pieces:
        return Pieces(memory.address_of(data) + bounds[:-1], bounds[1:] - bounds[:-1])

    @staticmethod
    def at_spans(array: Array, spans: Ints) -> Pieces:
        addresses = np.empty(len(spans), np.int64)
        chunked.resolve(array.table, spans, len(spans), addresses)
        return Pieces(addresses, chunked.span_sizes(spans))

    @staticmethod
    def join(many: Sequence[Pieces]) -> Pieces:
        return Pieces(
            np.concatenate([x.addresses for x in many]), np.concatenate([x.sizes for x in many])
        )

    def take(self, chosen: Ints) -> Pieces:
        return Pieces(self.addresses[chosen], self.sizes[chosen])

    def pack(self) -> tuple[Array, Ints]:
        """Copies the pieces into one array, and returns it with their spans."""
        spans = np.empty(len(self.sizes), np.int64)
        data = np.zeros(chunked.lay_out(self.sizes, len(spans), 1, spans), np.uint8)
        chunked.gather(self.addresses, spans, len(spans), data)
        return Array.of(data), spans


class Material(NamedTuple):
    """Rows and their field keys, as they go into a segment."""

    serials: Ints
    rows: Pieces
    keys: Pieces
    key_rows: Ints  # For each key, the index of its row in `rows`.
    owner: object  # Keeps the pieces alive, unless they are in the map.

    @property
    def size(self) -> int:
        return int(self.rows.sizes.sum() + self.keys.sizes.sum())


def material_of(segment: Segment, live: Bitmap | None) -> Material:
    """Returns a segment's live rows and their field keys."""
    segment.verify(("rows", "fields"))
    parts = segment.arrays
    serials, spans = parts["serials"].read(np.int64), parts["row_spans"].read(np.int64)
    key_spans = parts["key_spans"].read(np.int64)
    key_rows = parts["key_rows"].read(np.uint32).astype(np.int64)
    if live is not None:
        kept = bitmaps.to_rows(live)
        renumbered = np.full(len(serials), -1)
        renumbered[kept] = np.arange(len(kept))
        key_rows = renumbered[key_rows]
        key_spans, key_rows = key_spans[key_rows >= 0], key_rows[key_rows >= 0]
        serials, spans = serials[kept], spans[kept]
    return Material(
        serials,
        Pieces.at_spans(parts["row_data"], spans),
        Pieces.at_spans(parts["key_data"], key_spans),
        key_rows,
        segment,
    )


def assemble(materials: Sequence[Material]) -> Segment:
    """Builds a segment in this process's memory, with its rows in the order of their serials."""
    serials = np.concatenate([material.serials for material in materials])
    order = serials.argsort(kind="stable")
    row_data, row_spans = Pieces.join([material.rows for material in materials]).take(order).pack()

    places = np.empty(len(order), np.uint32)
    places[order] = np.arange(len(order), dtype=np.uint32)
    key_rows, first = [], 0
    for material in materials:
        key_rows.append(places[first + material.key_rows])
        first += len(material.serials)

    parts = {
        "row_data": row_data,
        "row_spans": Array.of(row_spans),
        "serials": Array.of(serials[order]),
        **_field_index(Pieces.join([x.keys for x in materials]), np.concatenate(key_rows)),
    }
    statistics = rows.statistics(row_data.table, parts["row_spans"].table, len(order))
    return Segment(Head("buffer", len(order), *statistics), parts)


def _field_index(keys: Pieces, key_rows: NDArray[np.uint32]) -> dict[str, Array]:
    count = len(key_rows)
    order, is_new = np.arange(2 * count, dtype=np.int64), np.empty(count, np.bool_)
    fields.sort_keys(keys.addresses, keys.sizes, count, order, is_new)
    order = order[:count]
    data, spans = keys.take(order[is_new]).pack()
    return {
        "key_data": data,
        "key_spans": Array.of(spans[is_new.cumsum() - 1]),
        "key_rows": Array.of(key_rows[order]),
    }
