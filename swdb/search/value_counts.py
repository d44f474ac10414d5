"""Counts the records that have each value of a metadata field, from the field indexes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from swdb.errors import brief
from swdb.filters import field_keys, long_keys
from swdb.filters.matching import Allowed, Selection, allowed_rows, selection_of
from swdb.records.searchable import values_at
from swdb.search.options import check_field
from swdb.segments import bitmaps, lookup
from swdb.segments.views import OpenCollection, View, bitmap_address
from swdb.storage import damage
from swdb.storage.transactions import Reader
from swdb_native.rows import fields, rows


@dataclass(slots=True)
class _Group:
    """The records that have one key, with the serial and the row's address of the earliest."""

    count: int
    serial: int
    row: int


def count_by(
    reader: Reader, collection: OpenCollection, field: object, where: Selection | None
) -> dict[Any, int]:
    """Returns the counts, largest first, and equal ones in the order of their first records."""
    name, view = check_field("field", field), collection.view(reader)
    allowed = allowed_rows(reader, view, where)
    groups = _groups(allowed, field_keys.field_path(name))
    for number in (0, 1):
        _join_with_bool(reader, view, allowed, name, number, groups)
    ordered = sorted(groups.items(), key=lambda item: (-item[1].count, item[1].serial))
    return {_value(reader, view, name, key, group.row): group.count for key, group in ordered}


def _groups(allowed: list[Allowed], path: bytes) -> dict[bytes, _Group]:
    groups: dict[bytes, _Group] = {}
    low, high = (path + kind for kind in field_keys.SCALAR_KINDS)
    for segment_view, bitmap, _ in allowed:
        segment = segment_view.segment
        segment.verify(("fields",))
        for key, count, first in fields.count_keys(
            segment.address, low, high, bitmap_address(bitmap)
        ):
            serial = rows.serial_of(row := segment.row_at(first))
            # A segment of format 1 has whole keys.
            group = groups.setdefault(long_keys.cut(key), _Group(0, serial, row))
            group.count += count
            if serial < group.serial:
                group.serial, group.row = serial, row
    return groups


def _join_with_bool(
    reader: Reader,
    view: View,
    allowed: list[Allowed],
    name: str,
    number: int,
    groups: dict[bytes, _Group],
) -> None:
    """Makes one group of a number and the bool that equals it, since a dict cannot hold both."""
    both = [number, bool(number)]
    keys = [field_keys.field_path(name) + field_keys.encode(value) for value in both]
    if all(key in groups for key in keys):
        earlier, later = sorted(keys, key=lambda key: groups[key].serial)
        del groups[later]
        having = allowed_rows(reader, view, selection_of({name: {"$in": both}}))
        groups[earlier].count = sum(
            x.total if x.rows is None or y.rows is None else bitmaps.count(x.rows & y.rows)
            for x, y in zip(having, allowed, strict=True)
        )


def _value(reader: Reader, view: View, name: str, key: bytes, row: int) -> Any:
    """Reads the value from its key, or from this row's metadata if the key does not tell it.

    A key may be cut short, and it tells neither an int from a float, nor a date from a datetime.
    """
    path = field_keys.field_path(name)
    if len(key) < long_keys.CUT_BYTES:
        try:
            return field_keys.decode(key[len(path) :])
        except LookupError:
            pass
    for found in values_at(lookup.payload_at(reader, view.table, row)[0], name):
        for value in found if isinstance(found, list) else [found]:
            if long_keys.cut(path + field_keys.encode(value)) == key:
                return value
    raise damage.error(f"record {brief(rows.id_of(row))} disagrees with the field index")
