"""Entries are vectors that have been read from the user's objects but not yet checked."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from swdb.vectors.batch import offsets

# A column holds terms or weights, as Python objects or as a 1-D array.
Column: TypeAlias = list[Any] | NDArray[Any]

MAX_TERM = 2**63 - 1
# float64 holds every integer that is smaller than this in magnitude.
EXACT_INTEGERS = 2**53


class Flaw(Exception):
    """What is wrong with the input, and in which row, if that is known."""

    def __init__(self, problem: str, row: int | None = None) -> None:
        super().__init__(problem)
        self.row = row


@dataclass(frozen=True)
class Entries:
    """Terms and weights in compressed sparse rows. Only `starts` is known to be valid."""

    starts: NDArray[np.int64]
    terms: Column
    weights: Column
    distinct: bool  # No row holds two terms that compare equal.

    def flaw(self, place: int, problem: str) -> Flaw:
        """Returns a flaw that names the row of the entry at `place`."""
        return Flaw(problem, int(self.starts.searchsorted(place, side="right")) - 1)


def as_list(column: Column) -> list[Any]:
    return column if isinstance(column, list) else column.tolist()


def row_of_each(starts: NDArray[np.int64]) -> NDArray[np.int64]:
    """Returns the row number of every entry."""
    return np.repeat(np.arange(len(starts) - 1, dtype=np.int64), np.diff(starts))


def starts_of(rows: NDArray[Any], height: int) -> NDArray[np.int64]:
    """Returns where each row starts. This is the inverse of `row_of_each`."""
    return offsets(np.bincount(rows, minlength=height))


def ascending(starts: NDArray[np.int64], terms: NDArray[Any]) -> bool:
    """Returns whether each row's terms are increasing, which rules out repeats without a sort."""
    rises = np.empty(len(terms) + 1, np.bool_)
    np.greater(terms[1:], terms[:-1], out=rises[1:-1])
    rises[starts] = True
    return bool(rises.all())


def sort_entries(
    rows: NDArray[np.int64], terms: NDArray[np.int64]
) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
    """Returns the entries' order by row and term, and marks each that repeats the one before."""
    span = int(terms.max(initial=0)) + 1
    repeats = np.zeros(len(terms), np.bool_)
    # One packed key sorts several times faster than two, but hashed terms may not leave room.
    if span * (int(rows.max(initial=0)) + 1) <= MAX_TERM:
        keys = rows * span + terms
        order = keys.argsort()
        keys = keys[order]
        repeats[1:] = keys[1:] == keys[:-1]
    else:
        order = np.lexsort((terms, rows))
        repeats[1:] = (np.diff(terms[order]) == 0) & (np.diff(rows[order]) == 0)
    return order, repeats
