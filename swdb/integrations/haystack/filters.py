"""Applies Haystack's filters to swdb's records.

The two filter languages differ on lists, bools and dates, so an exact translation is impossible.
A filter is translated into a `where` that passes all of its matches and few other records, and
Haystack itself then checks the records that come back.

Such a `where` is an upper bound on the matches. A negation needs the opposite, a lower bound, which
passes only records that certainly match. The argument `upper` says which of the two is wanted.
"""

import dataclasses
import math
from datetime import MAXYEAR, MINYEAR, datetime, timedelta
from typing import Any, Final, TypeAlias

from haystack import Document
from haystack.errors import FilterError
from haystack.utils.filters import document_matches_filter

import swdb
from swdb.integrations.haystack.documents import AMBIGUOUS_KEYS, DATE_PATHS, RESERVED, day_of
from swdb.integrations.values import as_stored, spellings

_Where: TypeAlias = dict[str, Any]

_ALL: Final[_Where] = {}
_NONE: Final[_Where] = {"$not": {}}
_ORDERS: Final = {">": "$gt", ">=": "$gte", "<": "$lt", "<=": "$lte"}
_ATTRIBUTES: Final = frozenset(field.name for field in dataclasses.fields(Document))
# Conditions that are nested deeper are left to Haystack, because swdb's filters nest only 32 deep.
_DEEPEST: Final = 10
# How far two spellings of one moment can be apart: a day for the time of day, a day for each one's
# offset from UTC, and a day for the time "24:00".
_DATE_MARGIN: Final = timedelta(days=4)


class Filter:
    """One of Haystack's filters. Making one raises `FilterError` if the filter is malformed.

    Attributes:
        condition: the filter, with its values converted in the same way as stored ones.
        where: a filter of swdb's that passes every match, or None if there is no filter.
    """

    def __init__(self, condition: dict[str, Any] | None) -> None:
        self.condition: dict[str, Any] | None = _with_stored_values(condition)
        is_absent = condition is None or condition == {}
        self.where = None if is_absent else _bound(self.condition, True, 0)

    def matches(self, document: Document) -> bool:
        return _matches(self.condition, document)


def group_field(field: object) -> str:
    """Returns swdb's name for a field of meta, which may be written with or without "meta."."""
    if not isinstance(field, str) or (path := _path(field)) in (None, "$id"):
        raise swdb.InputError(
            f"group_by must name a field of meta, such as 'meta.source_id', not {field!r}"
        )
    return str(path)


def _with_stored_values(condition: Any) -> Any:
    """A UUID in a document is stored as its string, so one in a filter has to become a string too.

    Anything malformed is returned unchanged, for `_bound` to report.
    """
    if not isinstance(condition, dict):
        return condition
    if "field" in condition and "value" in condition:
        if isinstance(value := condition["value"], tuple):
            return condition  # Haystack does not accept a tuple in place of a list.
        # A list of choices is converted item by item, because it may be larger than any metadata.
        is_list = isinstance(value, list) or getattr(value, "ndim", 0) == 1
        return condition | {"value": list(map(as_stored, value)) if is_list else as_stored(value)}
    if isinstance(parts := condition.get("conditions"), list | tuple):
        return condition | {"conditions": list(map(_with_stored_values, parts))}
    return condition


def _matches(filters: dict[str, Any] | None, document: Document) -> bool:
    try:
        return not filters or document_matches_filter(filters, document)
    except (TypeError, OverflowError) as error:
        raise FilterError(f"the filter compares values that cannot be ordered: {error}") from None


def _bound(condition: Any, upper: bool, depth: int) -> _Where:
    """Checks a condition, and returns an upper or a lower bound on its matches."""
    if not isinstance(condition, dict):
        raise FilterError(f"a filter must be a dict, not {condition!r}")
    if "field" in condition:
        return _comparison(condition, upper)
    operator, conditions = condition.get("operator"), condition.get("conditions")
    if operator not in ("AND", "OR", "NOT") or not isinstance(conditions, list | tuple):
        raise FilterError(
            f"{condition!r} needs a 'field', or else an 'operator' of AND, OR or NOT "
            "and a list of 'conditions'"
        )
    parts = [_bound(part, upper != (operator == "NOT"), depth + 1) for part in conditions]
    if depth >= _DEEPEST:
        return _ALL if upper else _NONE
    if operator == "OR":
        return _any(parts)
    every = {"$and": parts} if parts else _ALL
    return {"$not": every} if operator == "NOT" else every


def _comparison(condition: dict[str, Any], upper: bool) -> _Where:
    field, operator = condition["field"], condition.get("operator")
    if not isinstance(field, str) or not isinstance(operator, str) or "value" not in condition:
        raise FilterError(f"{condition!r} needs a 'value', and a str for 'field' and 'operator'")
    value = condition["value"]
    # Haystack only refuses a bad operator or value when it checks a document, so it is given one.
    _matches(condition | {"field": "meta.x"}, Document(id="x", meta={"x": value}))

    path = _path(field)
    if path is None or (path == "$id" and operator in _ORDERS):
        return _ALL if upper else _NONE
    if operator in _ORDERS:
        return _ordered(path, _ORDERS[operator], value, upper)
    values = value if operator in ("in", "not in") else [value]
    if operator in ("==", "in"):
        return _one_of(path, values, upper)
    return {"$not": _one_of(path, values, not upper)}


def _path(field: str) -> str | None:
    """Returns swdb's name for a field, or None if swdb does not index that field."""
    if field == "id":
        return "$id"
    if field in _ATTRIBUTES or ("." in field and not field.startswith("meta.")):
        return None
    path = field.removeprefix("meta.")
    return None if path.startswith(("$", RESERVED)) else path


def _one_of(path: str, values: list[Any], upper: bool) -> _Where:
    """Bounds equality with any of the values. For Haystack, 1 equals True and 0 equals False."""
    literals: list[Any] = []
    others: list[_Where] = []
    for value in values:
        if isinstance(value, str):
            literals += spellings(value) if path == "$id" else [value]
        elif value is None or _is_number(value):
            if path != "$id":
                literals += [int(value), bool(value)] if value in (0, 1) else [value]
        elif upper and day_of(value) is None:
            return _ALL
        if upper and day_of(value) is not None:
            if (span := _date_range(value)) is None:
                return _ALL
            first, last = span
            others.append({path: {"$gte": first, "$lte": last}})
            others.append({path: {"$gte": first.isoformat(), "$lte": last.isoformat()}})
    listed = {path: {"$in": literals}}
    if path == "$id":
        return _any([listed, *others])
    if None in literals and not upper:
        others.append({path: {"$exists": False}})
    elif None in literals and "." in path:
        others.append({"$not": _unambiguous(path)})
    return _any([listed if upper else listed | _unambiguous(path), *others])


def _ordered(path: str, operator: str, value: object, upper: bool) -> _Where:
    """Bounds an ordering. An upper bound also passes values that Haystack converts or refuses."""
    if value is None:
        return _NONE
    strings, bools = {path: {"$gte": ""}}, {path: {"$gte": False}}
    if _is_number(value) and not isinstance(value, bool):
        numbers = {path: {operator: value}}
        if upper:
            return _any([numbers, strings, bools, {path: {"$gte": datetime.min}}])
        return numbers | _unambiguous(path)
    if (span := _date_range(value)) is None:
        return {path: {"$exists": True}} if upper else _NONE
    is_after = operator in ("$gt", "$gte")
    first, last = span
    edge, side = first if is_after == upper else last, "$gt" if is_after else "$lt"
    moments, days = {path: {side: edge}}, {path: {side: edge.isoformat()}}
    if upper:
        unsorted = strings | {DATE_PATHS: {"$ne": path}}
        return _any([moments, days, unsorted, bools, {path: {"$gte": -math.inf}}])
    return _any([moments, days | {DATE_PATHS: path}]) | _unambiguous(path)


def _unambiguous(path: str) -> _Where:
    """Passes the records in which swdb and Haystack certainly find the same value at this path."""
    return {AMBIGUOUS_KEYS: {"$exists": True, "$ne": path.partition(".")[0]}}


def _any(parts: list[_Where]) -> _Where:
    return {"$or": parts} if parts else _NONE


def _is_number(value: object) -> bool:
    return isinstance(value, int) or (isinstance(value, float) and not math.isnan(value))


def _date_range(value: object) -> tuple[datetime, datetime] | None:
    """Returns two times between which every spelling of a date lies, in any time zone."""
    day = day_of(value)
    if day is None or not MINYEAR < day.year < MAXYEAR:
        return None
    midnight = datetime(day.year, day.month, day.day)
    return midnight - _DATE_MARGIN, midnight + _DATE_MARGIN
