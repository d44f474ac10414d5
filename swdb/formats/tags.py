"""Writes the values that JSON lacks as objects with one key, such as `{"$bytes": "AP8="}`.

Such an object is read as a tagged value only on a line that has the key `MARK`.
"""

from __future__ import annotations

import base64
import math
from collections.abc import Callable
from datetime import date, datetime
from typing import Any, Final

from swdb.errors import InputError, brief

MARK: Final = "$swdb"
# The mark has this value on a line with a dense vector, which the first release would misread.
WITH_DENSE: Final = 2
# The first line of an export may have this key, for the settings of its collection.
SETTINGS: Final = "$settings"
# Python neither writes nor reads the decimal digits of a much larger int.
_MOST_INT_BITS: Final = 2048
# A "$datetime" without a time, such as "2024-01-02", is a date.
_DATE_LENGTH: Final = 10

_READERS: Final[dict[str, Callable[[Any], Any]]] = {
    "$bytes": lambda text: base64.b64decode(text, validate=True),
    "$datetime": lambda text: (date if len(text) == _DATE_LENGTH else datetime).fromisoformat(text),
    "$float": float,
    "$int": lambda text: int(text, 16),
    "$dict": lambda pairs: {key: _decoded(value) for key, value in pairs},
}


def encode(value: Any) -> Any:
    """Returns a value that `json` can write. It equals the original unless a tag was needed."""
    if isinstance(value, dict):
        fields = {key: encode(item) for key, item in value.items()}
        looks_tagged = len(fields) == 1 and next(iter(fields)) in _READERS
        return {"$dict": list(fields.items())} if looks_tagged else fields
    if isinstance(value, list):
        return list(map(encode, value))
    if isinstance(value, bytes):
        return {"$bytes": base64.b64encode(value).decode()}
    if isinstance(value, date):
        return {"$datetime": value.isoformat()}
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": str(value)}
    if isinstance(value, int) and value.bit_length() > _MOST_INT_BITS:
        return {"$int": hex(value)}
    return value


def decode(fields: dict[str, Any]) -> dict[str, Any]:
    """Removes the mark from a line's fields, and replaces each tagged object by its value."""
    if (version := fields.pop(MARK)) not in (1, WITH_DENSE):
        raise InputError(f"{MARK!r} is {brief(version)}; upgrade swdb to read this line")
    try:
        return {key: x if key == "vector" else _decoded(x) for key, x in fields.items()}
    except (ValueError, TypeError, OverflowError, RecursionError) as error:
        raise InputError(f"a tagged value is malformed: {brief(error, 120)}") from None


def _decoded(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_decoded, value))
    if not isinstance(value, dict):
        return value
    if len(value) == 1 and (tag := next(iter(value))) in _READERS:
        return _READERS[tag](value[tag])
    return {key: _decoded(item) for key, item in value.items()}
