"""The rules for terms and weights, applied to a whole batch at once.

Each check passes sound input in bulk. A loop over entries runs only for unusual types, or to find
the culprit for an error.
"""

from __future__ import annotations

import math
import struct
from collections import defaultdict
from contextlib import suppress
from decimal import Decimal
from itertools import count
from numbers import Real
from operator import countOf
from typing import Any, TypeVar
from uuid import UUID

import numpy as np
from numpy.typing import NDArray

from swdb.errors import brief
from swdb.vectors.batch import Batch
from swdb.vectors.entries import (
    EXACT_INTEGERS,
    MAX_TERM,
    Entries,
    Flaw,
    as_list,
    ascending,
    row_of_each,
    sort_entries,
)
from swdb_native.rows.rows import MAX_TERMS

_Scalar = TypeVar("_Scalar", bound=np.generic)

_INTEGERS = frozenset({int, *(np.dtype(code).type for code in np.typecodes["AllInteger"])})
_FLOATS = frozenset({float, np.float16, np.float32, np.float64})
_NUMBERS = _INTEGERS | _FLOATS | {bool, np.bool_}


def check(entries: Entries) -> Batch:
    """Returns the entries as a batch, or raises `Flaw` if one of them breaks a rule."""
    terms, names, distinct = _read_terms(entries)
    starts = entries.starts
    if not distinct and not ascending(starts, terms):
        order, repeats = sort_entries(row_of_each(starts), terms)
        if repeats.any():
            place = int(order[repeats.argmax()])
            raise entries.flaw(place, f"the term {_term_at(entries, place)} is listed twice")

    weights, changed = _read_weights(entries)
    finite = np.isfinite(weights)
    if not finite.all():
        place = int(finite.argmin())
        raise _weight_flaw(entries, place, _why_not_finite(_plain(entries.weights[place])))

    rounded = np.zeros(len(starts) - 1, np.bool_)
    if changed is not None and changed.any():
        # reduceat would give an empty row the next row's first entry.
        filled = starts[1:] > starts[:-1]
        rounded[filled] = np.logical_or.reduceat(changed, starts[:-1][filled])

    kept = np.not_equal(weights, 0, out=finite)
    if not kept.all():
        starts = starts - np.flatnonzero(~kept).searchsorted(starts)
        terms, weights = terms[kept], weights[kept]
        if names:
            used = np.bincount(terms, minlength=len(names)) > 0
            terms = (used.cumsum(dtype=np.int64) - 1)[terms]
            names = [names[index] for index in np.flatnonzero(used).tolist()]
    if len(terms) > MAX_TERMS and (sizes := np.diff(starts)).max() > MAX_TERMS:
        raise Flaw(f"has more than {MAX_TERMS:,} terms", int(sizes.argmax()))
    return Batch(starts, terms, weights, names or None, rounded)


def _read_terms(entries: Entries) -> tuple[NDArray[np.int64], list[str] | None, bool]:
    """Returns the batch's terms and names, and whether no row can have a term twice."""
    column = entries.terms
    if isinstance(column, np.ndarray) and column.dtype.kind in "iu":
        terms = _cast(column, np.int64)
        # A uint64 that is too large has wrapped round to a negative number.
        if terms.min(initial=0) >= 0:
            return terms, None, entries.distinct

    items = as_list(column)
    if items and type(items[0]) is str:
        with suppress(TypeError):  # An item cannot be hashed.
            terms, names = _number(items)
            # An item that was given a name's number equals that name, so checking the names is
            # enough.
            if countOf(map(type, names), str) == len(names):
                return terms, names, entries.distinct
    elif _types(items, int) <= _INTEGERS:
        with suppress(struct.error, OverflowError):
            terms = _pack(items, "q")
            if terms.min(initial=0) >= 0:
                return terms, None, entries.distinct

    # Subclasses and 0-d tensors that are distinct as keys may be equal as terms.
    items = _plain_terms(entries, items)
    if isinstance(items[0], str):
        return *_number(items), False
    return _pack(items, "q"), None, False


def _number(items: list[str]) -> tuple[NDArray[np.int64], list[str]]:
    """Numbers strings in a dict, as NumPy's fixed-width strings would lose trailing NULs."""
    numbers: dict[str, int] = defaultdict(count().__next__)
    return _pack(list(map(numbers.__getitem__, items)), "q"), list(numbers)


def _plain_terms(entries: Entries, items: list[Any]) -> list[Any]:
    terms: list[Any] = []
    for place, item in enumerate(items):
        term = _plain(item)
        if isinstance(term, bool) or not isinstance(term, int | str):
            raise entries.flaw(
                place, f"the term {brief(term)} must be an int or a str, not {type(term).__name__}"
            )
        if isinstance(term, int) and not 0 <= term <= MAX_TERM:
            raise entries.flaw(place, f"the term {brief(term)} is outside the range 0 to 2**63-1")
        if terms and type(term) is not type(terms[0]):
            raise entries.flaw(
                place,
                f"the term {brief(term)} follows the term {brief(terms[0])}, "
                "but terms must be all ints or all strings",
            )
        terms.append(term)
    return terms


def _read_weights(entries: Entries) -> tuple[NDArray[np.float32], NDArray[np.bool_] | None]:
    """Returns the weights as float32, and which of them the cast changed, or None if none."""
    column = entries.weights
    if isinstance(column, np.ndarray) and column.dtype.kind in "biuf":
        weights = _cast(column, np.float32)
        if np.can_cast(column.dtype, np.float32):
            return weights, None
        if column.dtype.kind == "f" or _compares_exactly(weights):
            return weights, weights != column

    items = as_list(column)
    types = _types(items, float)
    if types <= _NUMBERS:
        with suppress(struct.error, OverflowError):  # An int is past float64's range.
            wide = _pack(items, "d")
            weights = wide.astype(np.float32)
            if types <= _FLOATS or _compares_exactly(weights):
                return weights, weights != wide

    items = list(map(_plain, items))
    for place, item in enumerate(items):
        if not isinstance(item, Real | Decimal) or isinstance(item, np.timedelta64):
            raise _weight_flaw(entries, place, f"is {brief(item)}, not a real number")
    weights = np.array(list(map(_to_float, items))).astype(np.float32)
    changed = [
        math.isfinite(weight) and _differs(item, weight)
        for item, weight in zip(items, weights.tolist(), strict=True)
    ]
    return weights, np.array(changed, np.bool_)


def _compares_exactly(weights: NDArray[np.float32]) -> bool:
    """Returns whether the integers behind these weights are small enough to fit in float64."""
    return float(np.abs(weights).max(initial=0)) < EXACT_INTEGERS


def _differs(number: Any, weight: float) -> bool:
    return bool(number != (Decimal.from_float(weight) if isinstance(number, Decimal) else weight))


def _to_float(number: Any) -> float:
    try:
        return float(number)
    except OverflowError:
        return math.inf
    except ValueError:  # It is a signalling NaN of `Decimal`.
        return math.nan


def _why_not_finite(number: Any) -> str:
    if math.isnan(_to_float(number)):
        return "is NaN"
    if number in (math.inf, -math.inf):
        return "is infinite"
    return f"is {brief(number)}, past the range of float32"


def _weight_flaw(entries: Entries, place: int, problem: str) -> Exception:
    return entries.flaw(place, f"the weight of {_term_at(entries, place)} {problem}")


def _term_at(entries: Entries, place: int) -> str:
    return brief(_plain(entries.terms[place]))


def _plain(value: Any) -> Any:
    """Returns the built-in value for a subclass, a UUID, a NumPy scalar, or a 0-d array."""
    if isinstance(value, str):
        return str.__str__(value)  # str() would spell out an enum's name.
    if isinstance(value, int) and not isinstance(value, bool):
        return int(value)
    if isinstance(value, UUID):
        return str(value)
    if getattr(value, "ndim", None) != 0 or not hasattr(value, "item"):
        return value
    # item() would turn a time into an int, and a masked value into whatever lies under the mask.
    if isinstance(value, np.generic | np.ndarray) and (
        value.dtype.kind in "mM" or np.any(getattr(value, "mask", False))
    ):
        return value
    return value.item()


def _types(items: list[Any], usual: type) -> set[type]:
    # Counting is quicker than building a set.
    if items and type(items[0]) is usual and countOf(map(type, items), usual) == len(items):
        return {usual}
    return set(map(type, items))


def _pack(numbers: list[Any], code: str) -> NDArray[Any]:
    """Returns the numbers as an array. `struct` does that about twice as fast as NumPy."""
    packed = np.empty(len(numbers), np.int64 if code == "q" else np.float64)
    # The work is done in pieces, so that the copies made for each call stay in the CPU's cache.
    step = 4096
    for start in range(0, len(numbers), step):
        piece = numbers[start : start + step]
        struct.pack_into(f"{len(piece)}{code}", packed.data, 8 * start, *piece)
    return packed


def _cast(column: NDArray[Any], dtype: type[_Scalar]) -> NDArray[_Scalar]:
    """Returns an aligned, contiguous array of this type. It copies only if it must."""
    return column.astype(dtype, order="C", copy=not column.flags.carray)
