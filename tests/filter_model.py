"""What a filter means, written plainly, and strategies for metadata and filters that often meet.

Nothing here comes from swdb, so that the two can disagree.
"""

import operator
from datetime import UTC, date, datetime, timedelta, timezone

from hypothesis import strategies as st

COMPARISONS = {"$gt": operator.gt, "$gte": operator.ge, "$lt": operator.lt, "$lte": operator.le}


def matches(where, id, metadata):
    """Whether the record passes a well-formed filter. Every record passes None."""
    return all(_clause(key, operand, id, metadata) for key, operand in (where or {}).items())


def _clause(key, operand, id, metadata):
    if key == "$and":
        return all(matches(part, id, metadata) for part in operand)
    if key == "$or":
        return any(matches(part, id, metadata) for part in operand)
    if key == "$not":
        return not matches(operand, id, metadata)
    found = [id] if key == "$id" else list(_reach(metadata, key))
    has_operators = isinstance(operand, dict) and any(name.startswith("$") for name in operand)
    return _passes(found, operand if has_operators else {"$eq": operand})


def _reach(value, path):
    """The values at a dotted path, each list followed by its elements."""
    for holder in value if isinstance(value, list) else [value]:
        for name, item in holder.items() if isinstance(holder, dict) else ():
            if name == path:
                yield item
                yield from item if isinstance(item, list) else ()
            elif path.startswith(name + "."):
                yield from _reach(item, path[len(name) + 1 :])


def _passes(found, operators):
    return all(_operator(found, name, operand) for name, operand in operators.items())


def _operator(found, name, operand):
    match name:
        case "$eq":
            return any(equal(value, operand) for value in found or [None])
        case "$ne":
            return not _operator(found, "$eq", operand)
        case "$in":
            return any(_operator(found, "$eq", choice) for choice in operand)
        case "$nin":
            return not _operator(found, "$in", operand)
        case "$exists":
            return bool(found) == operand
        case "$contains":
            return any(kind(value) == kind(operand) and operand in value for value in found)
        case "$not":
            return not _passes(found, operand)
    if kind(operand) in ("null", "nan"):
        return name in ("$gte", "$lte") and _operator(found, "$eq", operand)
    return any(
        kind(value) == kind(operand) and COMPARISONS[name](ordered(value), ordered(operand))
        for value in found
    )


def kind(value):
    if value is None:
        return "null"
    if type(value) in (int, float):
        return "number" if value == value else "nan"
    return "datetime" if type(value) is date else type(value).__name__


def ordered(value):
    """The value in a form that Python can compare with others of its kind."""
    if type(value) is date:
        return datetime(value.year, value.month, value.day, tzinfo=UTC)
    if isinstance(value, datetime) and value.tzinfo is None:
        return value.replace(tzinfo=UTC)
    return value


def equal(a, b):
    if kind(a) != kind(b):
        return False
    if isinstance(a, list):
        return len(a) == len(b) and all(map(equal, a, b))
    if isinstance(a, dict):
        return a.keys() == b.keys() and all(equal(a[name], b[name]) for name in a)
    return kind(a) == "nan" or ordered(a) == ordered(b)


# NaN is left out, so that stored metadata can be compared with ==.
_COMMON = [0, 1, 2, "a", "ab"]
_RARE = [
    *(None, True, False, -1, 1.0, 1.5, 2**53 + 1, float(2**53), 2**70),
    *("", "1", "ba", "é", "a" * 600, b"a", b"ab"),
    date(2024, 1, 1),
    datetime(2024, 1, 1),
    datetime(2024, 1, 1, 1, tzinfo=timezone(timedelta(hours=1))),
    datetime(2025, 1, 1, tzinfo=UTC),
]
_NAMES = ["a", "b", "c"]
_PATHS = [*_NAMES * 4, "a.a", "a.b", "b.a", "c.a.b", "absent", "$id", "$id"]

_scalars = st.sampled_from(_COMMON * 6 + _RARE)


def _fields(values, max_size):
    return st.dictionaries(st.sampled_from(_NAMES), values, max_size=max_size)


def _nested(values):
    return st.lists(values, max_size=3) | _fields(values, 2)


def _mostly(usual, other):
    # one_of would flatten the branches and weigh them all alike.
    return st.sampled_from([usual, usual, other]).flatmap(lambda chosen: chosen)


_values = _mostly(_scalars, _nested(_mostly(_scalars, _nested(_scalars))))
_operands = _mostly(_scalars, _values)
_tests = st.one_of(
    st.tuples(st.sampled_from(["$eq", "$ne"]), _operands),
    st.tuples(st.sampled_from(list(COMPARISONS)), _scalars),
    st.tuples(st.sampled_from(["$in", "$nin"]), st.lists(_operands, max_size=4)),
    st.tuples(st.just("$exists"), st.booleans()),
    st.tuples(st.just("$contains"), st.sampled_from(["a", "a", "b", "ab", "", "é", b"b"])),
)
_operators = _mostly(st.tuples(_tests), st.tuples(_tests, _tests)).map(dict)
_conditions = _mostly(_operators, _operands | st.fixed_dictionaries({"$not": _operators}))
_clauses = st.tuples(st.sampled_from(_PATHS), _conditions)
_simple = _mostly(st.tuples(_clauses), st.lists(_clauses, max_size=2)).map(dict)


def _combined(parts):
    several = st.lists(parts, min_size=1, max_size=3)
    clause = st.tuples(st.sampled_from(["$and", "$or", "$or"]), several)
    clause |= st.tuples(st.just("$not"), parts)
    return _mostly(st.tuples(clause), st.tuples(clause, _clauses)).map(dict)


ids = st.sampled_from([0, 1, 2, -1, 2**53 + 1, "a", "ab", "1"])
metadata = _mostly(
    st.fixed_dictionaries({"a": _values, "b": _values}, optional={"c": _values}),
    st.none() | _fields(_values, 2),
)
filters = _mostly(_simple, _combined(_mostly(_simple, _combined(_simple))))


def counts_by(field, metadata):
    """What `count_by` gives for records with this metadata, but in any order."""
    groups = []
    for row, fields in enumerate(metadata):
        for value in _reach(fields, field):
            if not isinstance(value, list | dict):
                same = (x for x in groups if equal(x[0], value) or x[0] == value)
                if (group := next(same, None)) is None:
                    groups.append(group := (value, set()))
                group[1].add(row)
    return {value: len(rows) for value, rows in groups}
