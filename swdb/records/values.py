"""Turns the values in a user's metadata or filter into the built-in types that swdb stores."""

from __future__ import annotations

from collections.abc import Mapping
from datetime import date, datetime, timezone
from typing import Any, Final
from uuid import UUID

import numpy as np

from swdb.errors import brief
from swdb.vectors import pandas_types

MAX_DEPTH: Final = 32


class TooLargeError(Exception):
    """A `Checker` was given more values, or more bytes, than it allows."""


class BadValueError(Exception):
    """A value cannot be used. Each enclosing list or dict adds its index or key to `path`."""

    def __init__(self, cause: str) -> None:
        super().__init__(cause)
        self.path: list[object] = []

    def describe(self, root: str) -> str:
        """Returns a message that starts with the value's place, such as `metadata['a'][1]`."""
        steps = [f"[{brief(step, 40)}]" for step in reversed(self.path)]
        if len(steps) > 8:
            steps[4:-3] = ["..."]
        return f"{root}{''.join(steps)} {self}"


class Checker:
    """Converts values to built-in types, up to a limit on their number and on their bytes.

    The limits are enforced during the conversion, because a few lists that contain each other
    many times can expand to more than memory holds.
    """

    def __init__(self, values: int, size: int) -> None:
        self._values = values
        self._size = size

    def spend(self, size: int) -> None:
        """Counts one value of at least `size` bytes against the limits."""
        self._values -= 1
        self._size -= size
        if self._values < 0 or self._size < 0:
            raise TooLargeError

    def plain(self, value: Any, depth: int = 1) -> Any:
        """Returns the value as built-in types, or raises `BadValueError` or `TooLargeError`."""
        kind = type(value)
        if kind is str or kind is bytes:
            self.spend(len(value))
        elif kind is int:
            self.spend(value.bit_length() >> 3)
        elif kind is float or kind is bool or value is None:
            self.spend(0)
        elif isinstance(value, (list, tuple)):
            return self._list(value, depth)
        elif isinstance(value, (dict, Mapping)):
            return self.plain_dict(value, depth)
        elif pandas_types.is_missing(value):  # NaT is a datetime, so it must be tested first.
            return self.plain(None)
        elif isinstance(value, date):
            self.spend(8)
            return _plain_date(value)
        elif is_array(value):
            return self._list(self.items_of(value), depth)
        else:
            return self.plain(_built_in(value), depth)
        return value

    def items_of(self, array: Any) -> list[Any]:
        """Lists the items of a NumPy array or a pandas column. The items are not yet checked."""
        if len(array) > self._values:
            raise TooLargeError
        if isinstance(array, np.matrix):  # Its rows are matrices again, without end.
            array = np.asarray(array)
        is_numbers = type(array) is np.ndarray and array.ndim == 1 and array.dtype.kind in "biuf"
        # tolist() is faster, but it would turn times into ints.
        return list(array.tolist() if is_numbers else array)

    def _list(self, items: list[Any] | tuple[Any, ...], depth: int) -> list[Any]:
        self.enter(depth)
        result: list[Any] = []
        try:
            for item in items:
                result.append(self.plain(item, depth + 1))
        except BadValueError as error:
            error.path.append(len(result))
            raise
        return result

    def plain_dict(self, fields: Mapping[Any, Any], depth: int) -> Any:
        """Converts one mapping. A subclass can give some mappings another meaning."""
        self.enter(depth)
        result: dict[str, Any] = {}
        for key, item in fields.items():
            name = self.name(key, fields)
            try:
                result[name] = self.plain(item, depth + 1)
            except BadValueError as error:
                error.path.append(name)
                raise
        return result

    def enter(self, depth: int) -> None:
        """Counts a list or dict that is nested this deep."""
        if depth > MAX_DEPTH:
            raise BadValueError(f"is nested more than {MAX_DEPTH} deep, or contains itself")
        self.spend(0)

    def name(self, key: object, fields: Mapping[Any, Any]) -> str:
        """Returns one of the keys of `fields` as a built-in str."""
        if not isinstance(key, str):
            if not isinstance(key, UUID):
                raise BadValueError(f"has the key {brief(key)}, but keys must be strings")
            if (key := str(key)) in fields:
                raise BadValueError(f"has the key {key!r} twice: as a UUID and as a string")
        self.spend(len(key))
        return str.__str__(key)


def is_array(value: object) -> bool:
    """Returns whether the value is a NumPy array or a pandas column, which stand for lists."""
    return value.ndim > 0 if isinstance(value, np.ndarray) else pandas_types.is_column(value)


def _built_in(value: object) -> object:
    """Returns the built-in value for a NumPy scalar, a UUID, a buffer or a subclass."""
    if isinstance(value, str):
        return str.__str__(value)  # str() of an enum member would give its name.
    if isinstance(value, (bytes, bytearray, memoryview)):
        return bytes(value)
    if isinstance(value, np.bool_):
        return bool(value)
    if isinstance(value, (int, np.integer)) and not isinstance(value, np.timedelta64):
        return int(value)
    if isinstance(value, (float, np.floating)):
        return float(value)
    if isinstance(value, UUID):
        return str(value)
    if isinstance(value, np.datetime64):
        # item() gives an int for nanoseconds, and for a year that datetime cannot hold.
        moment = value.astype("datetime64[us]").item()
        if isinstance(moment, int):
            raise BadValueError("is outside the years 1 to 9999")
        return moment
    if isinstance(value, np.ndarray):  # It has no dimensions, so it holds one value.
        if np.ma.is_masked(value):
            return None
        if not isinstance(item := value[()], np.ndarray):
            return item
    raise BadValueError(
        f"is of type {type(value).__name__}, which swdb cannot store; "
        "use None, bool, int, float, str, bytes, UUID, date, datetime, list or dict"
    )


def _plain_date(value: date) -> date:
    if not isinstance(value, datetime):
        return date(value.year, value.month, value.day)
    try:
        offset = value.utcoffset()
        zone = None if offset is None else timezone(offset)
        return datetime.combine(value.date(), value.time(), zone)
    except (ValueError, TypeError, NotImplementedError):  # Its tzinfo or its year is unusable.
        raise BadValueError("is not a valid datetime") from None
