"""Writes JSON Lines that `read` turns back into equal records."""

from __future__ import annotations

import io
import json
from collections.abc import Iterable
from typing import IO, Any

import numpy as np

from swdb.errors import InputError, brief
from swdb.formats import tags
from swdb.results import Record
from swdb.vectors.dense import Dense


def write(records: Iterable[Record], file: IO[str]) -> int:
    """Writes each record as one line of JSON in ASCII, and returns how many it wrote.

    `records` is any iterable of `swdb.Record`, such as `Collection.scan()`. `file` must be open for
    writing text.
    """
    if not hasattr(file, "write") or _is_binary(file):
        raise InputError(f"file must be a file that is open for writing text, not {brief(file)}")
    if not isinstance(records, Iterable):
        raise InputError(f"records must be an iterable of swdb.Record, not {brief(records)}")
    return write_with_settings(records, file, {})


def write_with_settings(records: Iterable[Record], file: IO[str], settings: dict[str, Any]) -> int:
    """Writes records as `write` does, with any settings of their collection on the first line.

    They share that line with a record, so that a program which expects a record on each line works.
    """
    count, extra = 0, {tags.SETTINGS: settings} if settings else {}
    for record in records:
        if not isinstance(record, Record):
            raise InputError(f"record {count} must be an swdb.Record, not {brief(record)}")
        file.write(json.dumps(_fields(record) | extra) + "\n")
        count, extra = count + 1, {}
    return count


def _is_binary(file: object) -> bool:
    return isinstance(file, io.RawIOBase | io.BufferedIOBase)


def _fields(record: Record) -> dict[str, Any]:
    id, vector, metadata = (
        tags.encode(record.id),
        record.vector,
        tags.encode(record.metadata),
    )
    has_ints = isinstance(next(iter(vector), None), int)
    fields = {
        "id": id,
        "vector": {"indices": list(vector), "values": list(vector.values())}
        if has_ints
        else vector,
        "metadata": metadata,
        "text": record.text,
    }
    would_be_ints = vector and not has_ints and all(map(str.isdigit, vector))
    if would_be_ints or metadata == {} or (id, metadata) != (record.id, record.metadata):
        fields[tags.MARK] = 1
    if record.dense is not None:
        fields |= {"dense": _shortest(record.dense), tags.MARK: tags.WITH_DENSE}
    return {name: value for name, value in fields.items() if value is not None}


def _shortest(vector: Dense) -> list[float]:
    """Returns each value with the fewest digits that still read back as the same float32."""
    short = np.array(list(map(float, vector.astype(str).tolist())))
    # A reader rounds twice, by way of a float64, and that spoils a very few short forms.
    values: list[float] = np.where(short.astype(np.float32) == vector, short, vector).tolist()
    return values
