"""Turns a `where` filter into set operations on ranges of field keys.

`docs/filters.md` describes the language, and `swdb.filters.field_keys` describes the keys.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, Final, TypeAlias

from swdb.errors import InputError, brief
from swdb.filters import field_keys
from swdb.records.values import BadValueError, Checker, TooLargeError, is_array

# These limits leave room for an `$in` of a million ids, and for the filter around it.
MAX_VALUES: Final = 1 << 20
MAX_BYTES: Final = 64 << 20

# JSON has no datetimes, so a filter can spell one as an object with only this key.
_DATETIME: Final = "$datetime"
_COMPARISONS: Final = ("$gt", "$gte", "$lt", "$lte")
_OPERATORS: Final = ("$eq", "$ne", *_COMPARISONS, "$in", "$nin", "$exists", "$contains", "$not")


@dataclass(frozen=True, slots=True)
class Spans:
    """The rows with a key in any `[low, high)`. The spans are sorted, disjoint and not empty."""

    spans: tuple[tuple[bytes, bytes], ...]
    path: bytes | None = field(default=None, compare=False)  # Set if all are in one field.


@dataclass(frozen=True, slots=True)
class Contains:
    """The rows with a key in `[low, high)` that has `needle` after its first `len(low)` bytes."""

    low: bytes
    high: bytes
    needle: bytes


@dataclass(frozen=True, slots=True)
class AllOf:
    """The rows that pass every part. With no parts, all rows pass."""

    parts: tuple["Filter", ...]


@dataclass(frozen=True, slots=True)
class AnyOf:
    """The rows that pass at least one part. With no parts, no row passes."""

    parts: tuple["Filter", ...]


@dataclass(frozen=True, slots=True)
class Not:
    """The rows that do not pass `part`."""

    part: "Filter"


Filter: TypeAlias = Spans | Contains | AllOf | AnyOf | Not


# The name of a field that a filter tests, and the type of a value that it is tested against.
FieldUse: TypeAlias = tuple[str, type]


def parse(where: object, uses: set[FieldUse] | None = None) -> Filter:
    """Checks and translates a filter, and adds the fields that it tests to `uses`.

    The order of a dict's keys does not affect the result.
    """
    try:
        return _Parser(set() if uses is None else uses).filter(where, 1)
    except BadValueError as error:
        raise InputError(error.describe("where")) from None
    except TooLargeError:
        raise InputError(
            f"where holds more than {MAX_VALUES:,} keys and values, or more than 64 MiB; "
            "split it into several filters"
        ) from None


class _OperandChecker(Checker):
    """Converts the values in a filter, where `{"$datetime": text}` stands for a datetime."""

    def plain_dict(self, fields: Mapping[Any, Any], depth: int) -> Any:
        if not _is_datetime(fields):
            return super().plain_dict(fields, depth)
        self.spend(8)
        try:
            return datetime.fromisoformat(fields[_DATETIME])
        except (TypeError, ValueError):
            raise BadValueError(
                f"has the $datetime {brief(fields[_DATETIME])}, which must be an ISO 8601 string "
                "such as '2024-01-02' or '2024-01-02T03:04:05Z'"
            ) from None


class _Parser:
    def __init__(self, uses: set[FieldUse]) -> None:
        self._checker = _OperandChecker(MAX_VALUES, MAX_BYTES)
        self._uses = uses
        self._field: str | None = None  # The field whose condition is being parsed, if not the id.

    def filter(self, where: object, depth: int) -> Filter:
        if not isinstance(where, (dict, Mapping)):
            raise BadValueError(f"must be a dict such as {{'year': 2024}}, not {brief(where)}")
        return self._clauses(None, where, depth)

    def _clauses(self, path: bytes | None, clauses: Mapping[Any, Any], depth: int) -> Filter:
        """Parses a filter's entries or, if `path` names a field, that field's operators."""
        self._checker.enter(depth)
        parts: dict[str, Filter] = {}
        for key, operand in clauses.items():
            name = self._checker.name(key, clauses)
            try:
                if path is None:
                    parts[name] = self._clause(name, operand, depth)
                else:
                    parts[name] = self._operator(path, name, operand, depth)
            except BadValueError as error:
                error.path.append(name)
                raise
        return parts[name] if len(parts) == 1 else _all_of([parts[x] for x in sorted(parts)])

    def _clause(self, name: str, operand: object, depth: int) -> Filter:
        if not name.startswith("$"):
            self._field = name
            return self._condition(field_keys.field_path(name), operand, depth)
        if name == "$id":
            self._field = None
            return self._condition(field_keys.ID_PATH, operand, depth)
        if name == "$not":
            return _not(self.filter(operand, depth + 1))
        if name not in ("$and", "$or"):
            raise BadValueError(
                "is unknown here; a filter's keys are field names, $id, $and, $or and $not"
            )
        # An empty list is usually a mistake, and with `$and` it would delete every record.
        if not isinstance(operand, (list, tuple)) or not operand:
            raise BadValueError(f"must be a non-empty list of filters, not {brief(operand)}")
        parts: list[Filter] = []
        try:
            for where in operand:
                parts.append(self.filter(where, depth + 1))
        except BadValueError as error:
            error.path.append(len(parts))
            raise
        return _all_of(parts) if name == "$and" else _any_of(parts)

    def _condition(self, path: bytes, operand: object, depth: int) -> Filter:
        if _has_operators(operand) and isinstance(operand, (dict, Mapping)):
            return self._clauses(path, operand, depth)
        return _one_of(path, [self._operand(operand)])

    def _operand(self, operand: object) -> Any:
        value = self._checker.plain(operand)
        if self._field is not None:
            self._uses.add((self._field, type(value)))
        return value

    def _operator(self, path: bytes, name: str, operand: Any, depth: int) -> Filter:
        if name not in _OPERATORS:
            raise BadValueError(f"is not an operator; use {', '.join(_OPERATORS)}")
        if name == "$not":
            if not _has_operators(operand):
                raise BadValueError(f"must be a dict of operators, not {brief(operand)}")
            return _not(self._clauses(path, operand, depth + 1))
        if name in ("$in", "$nin"):
            found = _one_of(path, self._choices(operand))
            return found if name == "$in" else _not(found)
        value = self._operand(operand)
        if name in _COMPARISONS:
            return _compare(path, name, value)
        if name == "$contains":
            return _contains(path, value)
        if name == "$exists":
            if value not in (True, False):
                raise BadValueError(f"must be True or False, not {brief(value)}")
            return _exists(path) if value else Not(_exists(path))
        return _one_of(path, [value]) if name == "$eq" else _not(_one_of(path, [value]))

    def _choices(self, operand: Any) -> list[Any]:
        if not isinstance(operand, (list, tuple, set, frozenset, range)):
            if not is_array(operand) or operand.ndim != 1:
                raise BadValueError(f"must be a list of values, not {brief(operand)}")
            operand = self._checker.items_of(operand)
        values: list[Any] = []
        try:
            for value in operand:
                values.append(self._checker.plain(value))
        except BadValueError as error:
            error.path.append(len(values))
            raise
        if self._field is not None:
            self._uses.update([(self._field, kind) for kind in set(map(type, values)) or [list]])
        return values


def _has_operators(operand: object) -> bool:
    if isinstance(operand, (str, int)) or not isinstance(operand, (dict, Mapping)):
        return False
    has_dollar = any(isinstance(key, str) and key.startswith("$") for key in operand)
    return has_dollar and not _is_datetime(operand)


def _is_datetime(fields: Mapping[Any, Any]) -> bool:
    return len(fields) == 1 and _DATETIME in fields


def _one_of(path: bytes, values: list[Any]) -> Filter:
    if not values:
        return AnyOf(())
    keys = sorted({path + field_keys.encode(value) for value in values})
    # No key sorts between a key and the same key followed by a zero byte.
    equal = Spans(tuple([(key, key + b"\0") for key in keys]), path)
    return AnyOf((equal, Not(_exists(path)))) if None in values else equal


def _compare(path: bytes, operator: str, value: Any) -> Filter:
    if isinstance(value, (list, dict)):
        raise BadValueError(f"cannot be a {type(value).__name__}, which has no order")
    encoded = field_keys.encode(value)
    inclusive = operator in ("$gte", "$lte")
    if encoded in (field_keys.NULL, field_keys.NAN):
        return _one_of(path, [value] if inclusive else [])
    low, high = field_keys.comparable_range(encoded)
    if operator in ("$gt", "$gte"):
        low = encoded if inclusive else encoded + b"\0"
    else:
        high = encoded + b"\0" if inclusive else encoded
    return Spans(((path + low, path + high),), path) if low < high else AnyOf(())


def _contains(path: bytes, value: Any) -> Filter:
    if not isinstance(value, (str, bytes)):
        raise BadValueError(
            f"must be a str or bytes, not {brief(value)}; use $eq to find an element of a list"
        )
    encoded = field_keys.encode(value)
    low, high = field_keys.comparable_range(encoded)
    if not value:
        return Spans(((path + low, path + high),))
    return Contains(path + low, path + high, encoded[len(low) :])


def _exists(path: bytes) -> Filter:
    low, high = field_keys.ALL_KINDS
    return Spans(((path + low, path + high),))


def _not(part: Filter) -> Filter:
    return part.part if isinstance(part, Not) else Not(part)


def _all_of(parts: list[Filter]) -> Filter:
    flat = [x for part in parts for x in (part.parts if isinstance(part, AllOf) else (part,))]
    return flat[0] if len(flat) == 1 else AllOf(tuple(flat))


def _any_of(parts: list[Filter]) -> Filter:
    """Merges all the spans into one part, so that a long `$or` costs no more than `$in`."""
    flat = [x for part in parts for x in (part.parts if isinstance(part, AnyOf) else (part,))]
    spans: list[tuple[bytes, bytes]] = []
    for low, high in sorted(x for part in flat if isinstance(part, Spans) for x in part.spans):
        if spans and low <= spans[-1][1]:
            spans[-1] = (spans[-1][0], max(high, spans[-1][1]))
        else:
            spans.append((low, high))
    merged: list[Filter] = [Spans(tuple(spans))] if spans else []
    merged += [part for part in flat if not isinstance(part, Spans)]
    return merged[0] if len(merged) == 1 else AnyOf(tuple(merged))
