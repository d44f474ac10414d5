"""Joins a record's searchable metadata fields and its text into the text that is encoded."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from datetime import date
from typing import Any


def text_to_encode(
    names: Sequence[str], metadata: dict[str, Any] | None, text: str | None
) -> str | None:
    """Returns the named fields and then the text, a line each, or None if there is none of them.

    `metadata` must be checked. Stored vectors depend on the result, so no release may change it.
    """
    if not names or not metadata:
        return text
    lines = [line for name in names for x in values_at(metadata, name) for line in _lines(x)]
    if not lines:
        return text
    return "\n".join([*lines, text] if text else lines)


def values_at(value: object, name: str) -> Iterator[object]:
    """Yields the values of a field. A dotted name leads into dicts, as it does in a filter."""
    if isinstance(value, list):
        for item in value:
            yield from values_at(item, name)
    elif isinstance(value, dict):
        if name in value:
            yield value[name]
        dot = name.find(".")
        while dot >= 0:
            yield from values_at(value.get(name[:dot]), name[dot + 1 :])
            dot = name.find(".", dot + 1)


def _lines(value: object) -> Iterator[str]:
    """Yields the text in a value. A number counts, since a table may hold the title 1984 as one."""
    if isinstance(value, str):
        if value:
            yield value
    elif isinstance(value, list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _lines(item)
    elif isinstance(value, date):
        yield value.isoformat()
    elif (type(value) is int and value.bit_length() <= 1024) or (
        type(value) is float and value == value
    ):
        yield str(value)
