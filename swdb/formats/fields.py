"""Decides which of an object's fields are the id, vector and text. The rest are metadata."""

from __future__ import annotations

from functools import lru_cache
from typing import Any, Final, NamedTuple

from swdb.errors import InputError, brief
from swdb.formats import tags


class RawRecord(NamedTuple):
    """A record as it was read from a file. Its vector has not been checked yet."""

    where: str  # This and `number` name its place, as in "notes.jsonl: line" and 7.
    number: int
    id: int | str | None
    vector: Any
    metadata: dict[str, Any] | None
    text: str | None
    size: int  # This is roughly how much of the file it takes.
    is_tagged: bool = False  # The line has `tags.MARK`, so its string terms must stay strings.


class _Roles(NamedTuple):
    """For each part of a record, the key that holds it, or None."""

    id: str | None
    vector: str | None
    indices: str | None
    values: str | None
    text: str | None
    metadata: str | None


ID_NAMES: Final = ("id", "_id", "qid", "query_id", "query-id", "docid", "doc_id", "pid")
# These are the accepted names for each part, in any letter case. If a record has several, the first
# one listed here is used.
_NAMES: Final = (
    ID_NAMES,
    ("vector",),
    ("indices",),
    ("values",),
    ("text", "contents", "content"),
    ("metadata",),
)


def record_of(fields: Any, where: str, number: int, size: int) -> RawRecord:
    """Makes a record from an object's fields. It changes `fields`, which must not be reused."""
    try:
        if type(fields) is not dict:
            raise InputError(f"a record must be an object, not {brief(fields)}")
        if is_tagged := tags.MARK in fields:
            fields = tags.decode(fields)
        roles, take = _roles(tuple(fields)), fields.pop
        id, text, vector = take(roles.id, None), take(roles.text, None), take(roles.vector, None)
        if roles.indices:
            columns = {"indices": take(roles.indices), "values": take(roles.values)}
            vector = None if columns["indices"] is columns["values"] is None else columns
        elif type(vector) is dict and len(vector) == 2:
            vector = _with_lower_keys(vector)
        if type(id) is not str and type(id) is not int and roles.id:
            id = _whole_number(id)
        if type(text) is not str and text is not None:
            text = _number_as_text(text)
        return RawRecord(
            where, number, id, vector, _metadata(fields, roles, is_tagged), text, size, is_tagged
        )
    except InputError as error:
        raise InputError(f"{where} {number}: {error}") from None


@lru_cache(maxsize=64)
def _roles(keys: tuple[str, ...]) -> _Roles:
    by_name: dict[str, list[str]] = {}
    for key in keys:
        by_name.setdefault(key.strip().lower(), []).append(key)
    found = [next((by_name[x] for x in names if x in by_name), None) for names in _NAMES]
    if twice := next((x for x in found if x and len(x) > 1), None):
        raise InputError(f"the keys {brief(twice[0])} and {brief(twice[1])} mean the same")
    roles = _Roles(*(x[0] if x else None for x in found))
    if roles.vector or not (roles.indices and roles.values):
        if not roles.vector and (roles.indices or not roles.text):
            raise InputError(
                "a record needs 'vector', 'indices' with 'values', or 'text'; "
                f"this one has {brief(list(keys), 120)}"
            )
        return roles._replace(indices=None, values=None)
    return roles


def _with_lower_keys(vector: dict[Any, Any]) -> dict[Any, Any]:
    if all(type(key) is str and type(value) is list for key, value in vector.items()):
        return {key.strip().lower(): value for key, value in vector.items()}
    return vector


def _whole_number(id: object) -> int:
    if type(id) is float and id.is_integer() and abs(id) < 2**53:
        return int(id)
    raise InputError(f"the id must be a string or a whole number, not {brief(id)}")


def _number_as_text(text: object) -> str:
    if type(text) is int or type(text) is float:
        return str(text)
    raise InputError(f"the text must be a string, not {brief(text)}")


def _metadata(rest: dict[str, Any], roles: _Roles, is_tagged: bool) -> dict[str, Any] | None:
    """Merges an object named "metadata" with the other fields, unless a name is in both."""
    if roles.metadata:
        inner = rest[roles.metadata]
        if inner is None or (
            type(inner) is dict and not inner.keys() & rest.keys() - {roles.metadata}
        ):
            del rest[roles.metadata]
            return inner if is_tagged and not rest else rest | (inner or {}) or None
    return rest or None
