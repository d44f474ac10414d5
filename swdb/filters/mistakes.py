"""Finds filters that are valid, but that the stored records show to be likely mistakes."""

from __future__ import annotations

from datetime import date, datetime
from typing import Final, NamedTuple

from swdb.errors import brief
from swdb.filters.language import FieldUse
from swdb.filters.matching import allowed_rows, selection_of
from swdb.segments.views import View
from swdb.storage.transactions import Reader

_NOT_FIELDS: Final = {
    "id": 'To filter by a record\'s own id, write "$id" instead',
    "text": "A filter cannot see a record's text, so pass the words to search as its query, or "
    "store what you want to filter by in the metadata",
}
# Values of different kinds never compare, so each of these matches every value of its kind.
_ANY_STRING: Final = {"$gte": ""}
_ANY_DATETIME: Final = {"$gte": datetime.min}


class Verdict(NamedTuple):
    """What the records say about a use of a field. Neither part is set if they say nothing."""

    is_sound: bool = False  # Some record has the field, with the kind of value that is sought.
    mistake: str | None = None  # What looks wrong, and how to write the filter instead.


def covers_both_kinds(use: FieldUse, uses: set[FieldUse]) -> bool:
    """A filter that tests a field against both strings and datetimes is prepared for either."""
    name = use[0]
    has_datetime = (name, datetime) in uses or (name, date) in uses
    return has_datetime and (name, str) in uses and name not in _NOT_FIELDS


def examine(reader: Reader, view: View, use: FieldUse) -> Verdict:
    """Judges one use of a field by the live records of a collection."""
    name, kind = use

    def some_record_has(condition: object) -> bool:
        where = selection_of({name: condition})
        return sum([x.total for x in allowed_rows(reader, view, where)]) > 0

    if name in _NOT_FIELDS and not some_record_has({"$exists": True}):
        if not view.records:
            return Verdict()
        return Verdict(
            mistake=f"the filter names the field {name!r}, but no record has that field "
            f"in its metadata. {_NOT_FIELDS[name]}"
        )
    if kind is not str and not issubclass(kind, date):
        return Verdict(is_sound=True)
    wanted, other = (_ANY_STRING, _ANY_DATETIME) if kind is str else (_ANY_DATETIME, _ANY_STRING)
    if some_record_has(wanted):
        return Verdict(is_sound=True)
    if not some_record_has(other):
        return Verdict()
    if kind is str:
        return Verdict(
            mistake=f"the filter compares the field {brief(name)} with a string, but that "
            "field holds datetimes, which never match a string. Pass a datetime, or write one as "
            '{"$datetime": "2024-01-02T03:04:05Z"}'
        )
    return Verdict(
        mistake=f"the filter compares the field {brief(name)} with a datetime, but that field "
        'holds strings, which never match a datetime. Pass a string, such as "2024-01-02"'
    )
