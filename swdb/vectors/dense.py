"""Checks dense vectors, and turns each form that a user may pass into arrays of float32."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Set
from numbers import Real
from typing import Any, Final, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from swdb.errors import InputError, brief
from swdb.vectors import pandas_types
from swdb.vectors.entries import Flaw
from swdb.vectors.forms import TEXT, cause_of, problem_of
from swdb.vectors.matrices import library_of, tensor_to_array

Dense: TypeAlias = NDArray[np.float32]

# A dense vector of this size still fits one chunk, together with the longest sparse vector.
MAX_DENSE_SIZE: Final = 16_384

_ROWS: Final = "dense must be a 2-D array, or a list of vectors"


class DenseSettings(Protocol):
    """The settings of a collection that decide which dense vectors it takes."""

    @property
    def dense_size(self) -> int: ...

    @property
    def metric(self) -> str: ...


def check_dense(value: object, settings: DenseSettings | None, what: str) -> Dense:
    """Returns one contiguous vector. `what` names it in an error, as in "the dense query"."""
    try:
        vector = _one(value, settings)
        _check_values(vector[None], settings)
    except Exception as error:  # A user's object may raise anything while it is being read.
        raise InputError(f"{what}: {problem_of(error)}") from cause_of(error)
    return vector


def check_dense_rows(
    value: object, settings: DenseSettings | None, name_of: Callable[[int], str]
) -> list[Dense | None]:
    """Checks a 2-D array, or an iterable of vectors in which None stands for a missing one.

    `name_of(row)` names a row, such as "record 'doc-17'", and is called only for an error. The
    results may share memory with the user's arrays, so never write to them. Without `settings`,
    every vector passes that some collection would take.
    """
    try:
        if _is_matrix(value):
            return list(_matrix(value, settings))
        cells = _cells(value)
    except Exception as error:
        row = error.row if isinstance(error, Flaw) else None
        where = "" if row is None else f"{name_of(row)}: "
        raise InputError(where + problem_of(error)) from cause_of(error)
    vectors: list[Dense | None] = [None] * len(cells)
    for row, cell in enumerate(cells):
        try:
            if not pandas_types.is_missing(cell):
                vectors[row] = vector = _one(cell, settings)
                _check_values(vector[None], settings)
        except Exception as error:
            raise InputError(f"{name_of(row)}: {problem_of(error)}") from cause_of(error)
    return vectors


def refuse_as_sparse(
    value: Any, settings: DenseSettings, what: str, remedy: str = "pass it as dense="
) -> None:
    """Refuses what looks like dense vectors in the place of sparse ones, which can be arrays."""
    size = settings.dense_size
    if type(value) is list and value and not isinstance(value[0], Real):
        value = value[0]
    if type(value) is list:
        is_dense = len(value) == size and all(isinstance(x, Real) for x in value)
    else:
        is_full = (
            library_of(value) == "numpy" or str(getattr(value, "layout", "")) == "torch.strided"
        )
        is_dense = is_full and tuple(value.shape[-1:]) == (size,)
    if size and is_dense:
        raise InputError(
            f"{what} has the size of the collection's dense vectors, but was passed as a sparse "
            f"vector; {remedy}. If it is sparse, pass it as a dict or a SciPy matrix"
        )


def _is_matrix(value: Any) -> bool:
    return bool(library_of(value)) and len(value.shape) == 2 and value.shape[0] > 0


def _cells(value: Any) -> list[Any]:
    if pandas_types.is_table(value):
        raise Flaw(
            f'{_ROWS}, not a data frame; pass one column, as in frame["dense"], or pass '
            "frame.to_numpy() if its rows are the vectors"
        )
    if library_of(value) and len(shape := tuple(value.shape)) not in (1, 2):
        raise Flaw(f"{_ROWS}, not an array of shape {shape}")
    if isinstance(value, (*TEXT, Mapping, Set)) or not isinstance(value, Iterable):
        raise Flaw(f"{_ROWS}, not {brief(value)}")
    cells = pandas_types.cells_of(_array(value) if library_of(value) == "torch" else value)
    if cells and all(isinstance(cell, Real) for cell in cells):
        raise Flaw(f"{_ROWS}, but it is a single vector; put it in a list")
    return cells


def _matrix(value: Any, settings: DenseSettings | None) -> Dense:
    try:
        _check_size(value.shape[1], settings)
        matrix = _as_float32(_array(value))
    except Flaw as flaw:
        flaw.row = flaw.row or 0
        raise
    _check_values(matrix, settings)
    return matrix


def _one(value: object, settings: DenseSettings | None) -> Dense:
    array = _array(value)
    if array.ndim == 2 and len(array) == 1:  # A model returns this for a list of one text.
        array = array[0]
    if array.ndim != 1:
        found = f"an array of shape {array.shape}" if array.ndim else brief(value)
        raise Flaw(f"a dense vector must be a list or a 1-D array of numbers, not {found}")
    _check_size(len(array), settings)
    vector: Dense = _as_float32(array[None])[0]
    return vector


def _array(value: Any) -> NDArray[Any]:
    library = library_of(value)
    if library == "scipy" or (library == "torch" and str(value.layout) != "torch.strided"):
        raise Flaw("a sparse matrix cannot be a dense vector; convert it to an array first")
    if library == "torch":
        return tensor_to_array(value)
    if library and hasattr(value, "filled"):  # A masked value is as unknown as NaN is.
        return np.where(np.ma.getmaskarray(value), np.nan, np.asarray(value))
    if isinstance(value, (*TEXT, Mapping, Set)):
        return np.array(None)
    try:
        array = np.asarray(value)
    except ValueError:
        raise Flaw(f"a dense vector must be a flat list of numbers, not {brief(value)}") from None
    # NumPy turns every number into a string if one item is, and an error must name that item.
    return np.asarray(value, object) if array.dtype.kind in "SU" else array


def _check_size(size: int, settings: DenseSettings | None) -> None:
    if settings is None:
        if not 0 < size <= MAX_DENSE_SIZE:
            raise Flaw(f"a dense vector must have 1 to {MAX_DENSE_SIZE:,} values, not {size:,}")
    elif not settings.dense_size:
        raise Flaw(
            "the collection has no dense vectors; to use them, make a collection with "
            f"dense={size or 384}, or give that setting to its alter method"
        )
    elif size != settings.dense_size:
        raise Flaw(
            f"the dense vector has {size:,} values, but those of the collection have "
            f"{settings.dense_size:,}"
        )


def _as_float32(matrix: NDArray[Any]) -> Dense:
    if matrix.dtype.kind not in "fiu":
        for (row, _), number in np.ndenumerate(matrix):
            if matrix.dtype.kind != "O" or not _is_number(number):
                raise Flaw(f"a dense vector must hold real numbers, not {brief(number)}", row)
            if abs(number) >= 2**128:  # Python's own conversion would raise for some of these.
                raise Flaw("the dense vector has a value that is too large for a float32", row)
    with np.errstate(all="ignore"):  # `_check_values` reports an overflow.
        floats = np.ascontiguousarray(matrix, np.float32)
    return floats if floats.flags.aligned else floats.copy()


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _check_values(matrix: Dense, settings: DenseSettings | None) -> None:
    # Unlike a test of each value, these need no second array of the matrix's size.
    lowest, highest = matrix.min(axis=1), matrix.max(axis=1)
    if not (is_finite := np.isfinite(lowest) & np.isfinite(highest)).all():
        row = int(is_finite.argmin())
        place = int(np.isfinite(matrix[row]).argmin())
        found = "NaN" if np.isnan(matrix[row, place]) else "infinite, or too large for a float32"
        raise Flaw(f"value {place:,} of the dense vector is {found}", row)
    is_cosine = settings is not None and settings.metric == "cosine"
    if is_cosine and (is_zero := (lowest == 0) & (highest == 0)).any():
        raise Flaw(
            "the dense vector is all zeros as float32, so it has no cosine with any other",
            int(is_zero.argmax()),
        )
