"""Groups the shards' hits and counts by a field's values, as `group_by` and `count_by` do."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator
from datetime import UTC, date, datetime
from typing import Any, NamedTuple


class Candidate(NamedTuple):
    """A hit without its payload. Two candidates are in one group if their `group` is equal."""

    id: int | str
    score: float
    group: Hashable = None  # This is None for a record that is a group by itself.
    value: Any = None  # This is one of the field's values, by which a filter finds the group.


def candidate_of(id: int | str, score: float, metadata: object, field: str | None) -> Candidate:
    """A list counts as the set of its plain elements. If it has none, it counts as a whole."""
    found = [] if field is None else list(_values_at(metadata, field))
    elements = [x for item in found for x in (item if isinstance(item, list) else [item])]
    plain = [x for x in elements if not isinstance(x, dict | list | None)]
    if not (values := plain or [x for x in found if x not in (None, [])]):
        return Candidate(id, score)
    return Candidate(id, score, frozenset(map(_key_of, values)), values[0])


def best_groups(ranked: Iterable[Candidate], count: int, size: int) -> list[list[Candidate]]:
    """Returns the first `size` candidates of each of the first `count` groups."""
    groups: dict[Hashable, list[Candidate]] = {}
    for candidate in ranked:
        key = candidate.id if candidate.group is None else candidate.group
        if key in groups or len(groups) < count:
            groups.setdefault(key, []).append(candidate)
    return [members[:size] for members in groups.values()]


def filter_for(field: str, values: list[Any]) -> dict[str, Any]:
    """Returns a filter that passes at least the records whose field has one of these values."""
    if any(isinstance(value, dict | list) for value in values):
        return {field: {"$exists": True}}  # A filter could mistake a dict's keys for operators.
    return {field: {"$in": values}}


def add_counts(shards: list[dict[Any, int]]) -> dict[Any, int]:
    """Adds up the shards' results of `count_by`, in which a bool counts with the equal number."""
    totals: Counter[Hashable] = Counter()
    spellings: dict[Hashable, Any] = {}
    for counts in shards:
        for value, count in counts.items():
            key = value if isinstance(value, bool) else _key_of(value)
            totals[key] += count
            spellings.setdefault(key, value)
    return {spellings[key]: count for key, count in totals.most_common()}


def _values_at(value: object, name: str) -> Iterator[object]:
    """A dotted name leads into dicts and lists of dicts, and a key may have dots of its own."""
    if isinstance(value, dict):
        for key, item in value.items():
            if key == name:
                yield item
            elif name.startswith(f"{key}."):
                for inner in item if isinstance(item, list) else [item]:
                    yield from _values_at(inner, name[len(key) + 1 :])


def _key_of(value: Any) -> Hashable:
    """Two values have the same key if a filter finds them equal."""
    if isinstance(value, dict):
        return "dict", frozenset((key, _key_of(item)) for key, item in value.items())
    if isinstance(value, list):
        return "list", tuple(map(_key_of, value))
    if isinstance(value, datetime):
        return value if value.tzinfo else value.replace(tzinfo=UTC)
    if isinstance(value, date):
        return datetime(value.year, value.month, value.day, tzinfo=UTC)
    return (repr(value),) if isinstance(value, bool) or value != value else value
