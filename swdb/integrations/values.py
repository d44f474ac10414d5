"""Conversions of ids, values and counts that several adapters need."""

from __future__ import annotations

import math
import re
from typing import Any
from uuid import UUID

import swdb
from swdb.formats import Chunk


def as_stored(value: Any) -> Any:
    """Returns the value as swdb would give it back from metadata, such as a UUID as its string.

    A value that swdb cannot store is returned unchanged.
    """
    if value is None or type(value) in (str, bytes, int, float, bool):
        return value
    if isinstance(value, UUID):
        return str(value)
    try:
        return as_stored_metadata([0], [{"value": value}])[0]["value"]
    except swdb.InputError:
        return value


def as_stored_metadata(ids: list[Any], metadata: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Returns each record's metadata as swdb would give it back, or raises `InputError`."""
    stored = Chunk.of(ids, metadata=metadata).metadata or [None] * len(ids)
    return [fields or {} for fields in stored]


def idf_of(records: int, counts: dict[Any, int]) -> dict[Any, float]:
    """Returns each term's IDF from the number of records that have it, as `idf=True` does."""
    return {x: math.log1p((records - n + 0.5) / (n + 0.5)) for x, n in counts.items()}


def spellings(id: int | str) -> list[int | str]:
    """Returns the ids that a framework's id may stand for.

    Haystack and LangChain only have strings for ids, so "7" also names the record whose id is 7.
    """
    is_int = isinstance(id, str) and re.fullmatch(r"0|-?[1-9][0-9]{0,99}", id)
    return [id, int(id)] if is_int else [id]
