"""Checks the ids that a user passes, and turns each into a built-in int or str."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import islice
from typing import Any, Final
from uuid import UUID

import numpy as np

from swdb.errors import InputError, brief
from swdb.vectors import pandas_types

# The longest id, and also the longest term.
MAX_NAME_BYTES: Final = (1 << 16) - 1
# The most records that one call takes.
MAX_RECORDS: Final = 1 << 24


def is_one_id(ids: object) -> bool:
    return isinstance(ids, (str, int, np.integer, UUID))


def check_id(id: object) -> int | str:
    """Returns the id as a built-in int or str. A UUID becomes its string."""
    if isinstance(id, str):
        if not is_too_long(text := str.__str__(id)):
            return text
    elif isinstance(id, int | np.integer) and not isinstance(id, bool | np.timedelta64):
        if (number := int(id)).bit_length() < 8 * MAX_NAME_BYTES:
            return number
    elif isinstance(id, UUID):
        return str(id)
    else:
        raise InputError(
            f"the id {brief(id)} must be a str, an int or a UUID, not {type(id).__name__}"
        )
    raise InputError(f"the id {brief(id)} takes more than {MAX_NAME_BYTES:,} bytes")


def check_ids(ids: Any) -> list[int | str]:
    """Checks one id, or any iterable of ids, and returns a list."""
    if is_one_id(ids):
        return [check_id(ids)]
    if type(ids) in (range, np.ndarray) and is_iterable(ids) and len(ids[MAX_RECORDS:][:1]):
        raise _too_many()
    if type(ids) is np.ndarray and ids.ndim == 1 and ids.dtype.kind in "iu":
        listed: list[int | str] = ids.tolist()
        return listed
    if type(ids) is range and max(abs(ids.start), abs(ids.stop)) < 1 << 63:
        return list(ids)
    if type(ids) is not list and pandas_types.is_table(ids):
        raise InputError('ids must be a list, not a data frame; pass one column, as in frame["id"]')
    if isinstance(ids, bytes | bytearray | memoryview) or not is_iterable(ids):
        raise InputError(f"ids must be a str, an int, a UUID or a list of them, not {brief(ids)}")
    given = list(islice(ids, MAX_RECORDS + 1))
    if len(given) > MAX_RECORDS:
        raise _too_many()
    return [id if type(id) is int and id.bit_length() < 64 else check_id(id) for id in given]


def is_too_long(name: str) -> bool:
    """Returns whether an id or a term takes more than `MAX_NAME_BYTES` in UTF-8."""
    return len(name) * 4 > MAX_NAME_BYTES and (
        len(name) > MAX_NAME_BYTES or len(name.encode("utf-8", "surrogatepass")) > MAX_NAME_BYTES
    )


def is_iterable(value: object) -> bool:
    """An array with no dimensions claims to be iterable, but it is not."""
    return isinstance(value, Iterable) and getattr(value, "ndim", 1) != 0


def _too_many() -> InputError:
    return InputError(f"one call takes at most {MAX_RECORDS:,} ids; split them over several calls")
