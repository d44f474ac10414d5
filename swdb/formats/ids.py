"""Decides whether a field that is only named like an id holds the ids of a file's objects."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from typing import Any, Final, TypeAlias

from swdb.errors import InputError, brief
from swdb.formats.roles import is_standard_id, roles_of
from swdb.formats.streams import Stream

# An object's fields, the number of its line or row, and its size.
Row: TypeAlias = tuple[Any, int, int]

_SAMPLE_ROWS: Final = 1000
_SAMPLE_SIZE: Final = 4 << 20
# Only this many ids are kept for noticing repeats, so that memory does not grow with the file.
MOST_REMEMBERED: Final = 100_000


def as_id(value: object) -> int | str | None:
    """Returns the id that a value stands for, or None if it cannot be one."""
    if type(value) is str or type(value) is int:
        return value
    if type(value) is float and value.is_integer() and abs(value) < 2**53:
        return int(value)
    if type(value) is dict and len(value) == 1 and type(value.get("$oid")) is str:
        return str(value["$oid"])  # MongoDB writes its ids so.
    return None


class GuessedIds:
    """Judges a field such as `document_id`, which may only say where a passage was cut from.

    A wrong guess must not make a file unreadable, because its records can always be numbered.
    """

    def __init__(self, stream: Stream, rows: Iterator[Row]) -> None:
        self.name: str | None = None  # This is the field that passed for the id.
        self.is_needed = False  # The objects are plain records, and no option names their id.
        self._stream = stream
        self._seen: set[int | str] = set()
        self._count = 0
        sample = [first] if (first := next(rows, None)) else []
        if first and (name := self._guess(first[0])):
            size = 0
            while len(sample) < _SAMPLE_ROWS and size < _SAMPLE_SIZE and (row := next(rows, None)):
                sample.append(row)
                size += row[2]
            self._judge(name, [x.get(name) if type(x) is dict else None for x, _, _ in sample])
        self.rows = chain(sample, rows)

    def _guess(self, fields: object) -> str | None:
        if type(fields) is dict and self._stream.options.id_field is None:
            with suppress(InputError):  # Making the record gives the same error, with its place.
                roles = roles_of(tuple(fields), self._stream.options)
                self.is_needed = roles.has_content and not (roles.id and is_standard_id(roles.id))
                return roles.id if self.is_needed else None
        return None

    def _judge(self, name: str, values: list[object]) -> None:
        if len(set(map(_as_word, values)) - {None}) == len(values):
            self.name = name
        elif any(x is not None for x in values):
            cause = f"{brief(name)} is not the id, as its values repeat, are missing or are not ids"
            self._stream.warn("ids", cause)

    def take(self, fields: dict[str, Any], place: str, number: int) -> int | str | None:
        """Removes the id from a record's fields. It returns None if the records are numbered."""
        if self.name is None:
            return None
        self._count += 1
        if (id := _as_word(fields.get(self.name))) is None or id in self._seen:
            id = f"{self._stream.label}#{self._count}"
            self._stream.notes.warn(
                "ids",
                self._stream.name,
                f"{place} {number}: this is the first record whose {brief(self.name)} is missing "
                f"or repeated. Such a record gets an id like {brief(id)}",
            )
            return id
        if len(self._seen) < MOST_REMEMBERED:
            self._seen.add(id)
        del fields[self.name]
        return id


def _as_word(value: object) -> int | str | None:
    """An empty string or a phrase can be an id, but is not guessed to be one."""
    id = as_id(value)
    return None if type(id) is str and len(id.split()) != 1 else id
