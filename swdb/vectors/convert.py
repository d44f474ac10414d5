"""Checks one vector or a batch of them, and turns any `Flaw` into an `InputError`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from swdb.errors import InputError, brief
from swdb.vectors import pandas_types
from swdb.vectors.batch import Batch
from swdb.vectors.checks import check
from swdb.vectors.entries import Entries, Flaw
from swdb.vectors.forms import TEXT, cause_of, gather, has_columns, is_pair, problem_of, split
from swdb.vectors.matrices import library_of, read_matrix
from swdb.vectors.short import short_csr_row, short_vector

_BATCH = "expected a list of vectors or a 2-D matrix"
_SINGLE = f"{_BATCH}, but got a single vector; put it in a list"


def to_batch(vectors: object, describe: Callable[[int], str]) -> Batch:
    """Checks a 2-D matrix, or an iterable of vectors in which None stands for an empty one.

    `describe(row)` names a row, such as "record 'doc-17'", and is called only for an error.
    """
    return vectors if type(vectors) is Batch else _checked(lambda: _read_batch(vectors), describe)


def from_entries(entries: Entries, describe: Callable[[int], str]) -> Batch:
    return _checked(lambda: entries, describe)


def as_listed(vectors: Any) -> list[Any] | None:
    """Copies an iterable of vectors to a list. Returns None for a matrix or anything else."""
    is_column = type(vectors) is np.ndarray and vectors.ndim == 1 and vectors.dtype.kind in "OUT"
    try:
        if not is_column and (
            library_of(vectors)
            or isinstance(vectors, (*TEXT, Mapping, set, frozenset, Batch))
            or not isinstance(vectors, Iterable)
            or has_columns(vectors)
            or pandas_types.is_table(vectors)
        ):
            return None
        return _listed(vectors)
    except Exception as error:
        raise InputError(problem_of(error)) from error


def _listed(vectors: Any) -> list[Any]:
    cells = pandas_types.cells_of(vectors)
    return [None if type(x) is not dict and pandas_types.is_missing(x) else x for x in cells]


def _checked(read: Callable[[], Entries], describe: Callable[[int], str]) -> Batch:
    try:
        entries = read()
        # `check` reports an overflow itself, so NumPy must not warn about it too.
        with np.errstate(all="ignore"):
            return check(entries)
    except Exception as error:  # A user's object may raise anything while it is being read.
        row = error.row if isinstance(error, Flaw) else None
        where = "" if row is None else f"{describe(row)}: "
        raise InputError(where + problem_of(error)) from cause_of(error)


def one_vector(vector: object, label: str) -> Batch:
    """Checks exactly one vector, as a batch of one. `label` names it in an error."""
    try:
        if library_of(vector) == "scipy" and (batch := short_csr_row(vector)) is not None:
            return batch
        terms, weights, distinct = split(vector)
        if (batch := short_vector(terms, weights, distinct)) is not None:
            return batch
        with np.errstate(all="ignore"):
            return check(Entries(np.array((0, len(terms)), np.int64), terms, weights, distinct))
    except Exception as error:
        raise InputError(f"{label}: {problem_of(error)}") from cause_of(error)


def _read_batch(vectors: Any) -> Entries:
    library = library_of(vectors)
    if library:
        shape = tuple(vectors.shape)
        if len(shape) == 2:
            with np.errstate(all="ignore"):
                return read_matrix(vectors)
        if len(shape) != 1:
            raise Flaw(f"{_BATCH}, but got an array of shape {shape}")
        # A column of a data frame is a 1-D array of objects, each of them a vector.
        if library != "numpy" or (vectors.dtype.kind != "O" and len(vectors)):
            raise Flaw(_SINGLE)
    elif pandas_types.is_table(vectors):
        raise Flaw(
            f'{_BATCH}, but got a data frame; pass one column, as in frame["vector"], or pass '
            "frame.to_numpy() if its rows are the vectors"
        )
    elif isinstance(vectors, Mapping) or has_columns(vectors):
        raise Flaw(_SINGLE)
    elif isinstance(vectors, (*TEXT, set, frozenset)) or not isinstance(vectors, Iterable):
        raise Flaw(f"{_BATCH}, but got the {type(vectors).__name__} {brief(vectors)}")
    listed = _listed(vectors)
    if listed and all(map(is_pair, listed)):
        raise Flaw(_SINGLE)
    return gather(listed)
