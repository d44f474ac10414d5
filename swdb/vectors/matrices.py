"""Reads NumPy, SciPy and torch matrices. A 1-D array is read as a matrix of one row.

Only a matrix's arrays are read, because the libraries' own conversions are unsafe here. They crash
on bad indices, they sum repeated entries in a type that may overflow, and some of them change the
user's matrix.
"""

from __future__ import annotations

from functools import lru_cache
from itertools import chain
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from swdb.vectors.batch import offsets
from swdb.vectors.entries import (
    EXACT_INTEGERS,
    Entries,
    Flaw,
    ascending,
    row_of_each,
    sort_entries,
    starts_of,
)

_Library = Literal["numpy", "scipy", "torch"]
_Shape = tuple[int, int]


def library_of(value: object) -> _Library | None:
    """Returns the library of a matrix. Classes are told by name, to avoid slow imports."""
    cls: type = type(value)
    return _library_of_class(cls)


@lru_cache(maxsize=256)
def _library_of_class(cls: type) -> _Library | None:
    if issubclass(cls, np.ndarray):
        return "numpy"
    for base in cls.__mro__:
        module = str(base.__module__)
        if module.startswith("scipy.sparse.") and base.__name__ in ("sparray", "spmatrix"):
            return "scipy"
        if module == "torch" and base.__name__ == "Tensor":
            return "torch"
    return None


def read_matrix(matrix: Any) -> Entries:
    """Returns the entries of a 1-D or 2-D matrix. The weights of a repeated entry are summed."""
    library = library_of(matrix)
    sizes = tuple(matrix.shape)
    shape = (1, int(sizes[0])) if len(sizes) == 1 else (int(sizes[0]), int(sizes[1]))
    if library == "scipy":
        return _read_scipy(matrix, shape)
    if library == "torch":
        return _read_torch(matrix, shape)
    # A masked weight is an absent one.
    return _read_dense(matrix.filled(0) if hasattr(matrix, "filled") else matrix, shape)


def tensor_to_array(tensor: Any) -> NDArray[Any]:
    """Returns a dense tensor's values as an array, whichever device it is on."""
    tensor = tensor.detach().cpu()
    if tensor.is_floating_point() and tensor.element_size() < 4:
        tensor = tensor.float()  # NumPy has no bfloat16 or float8.
    return np.asarray(tensor.numpy(force=True))


def _read_dense(matrix: NDArray[Any], shape: _Shape) -> Entries:
    matrix = np.asarray(matrix).reshape(shape)
    # An array of objects keeps every entry, because their types have not been checked yet.
    present = np.ones(shape, np.bool_) if matrix.dtype.kind == "O" else _real(matrix) != 0
    places = np.flatnonzero(present)
    starts = places.searchsorted(np.arange(shape[0] + 1) * shape[1]).astype(np.int64, copy=False)
    return Entries(starts, places % max(shape[1], 1), matrix[present], distinct=True)


def _read_scipy(matrix: Any, shape: _Shape) -> Entries:
    match matrix.format:
        case "csr":
            return _read_rows(matrix.indptr, matrix.indices, matrix.data, shape)
        case "csc":
            return _read_columns(matrix.indptr, matrix.indices, matrix.data, shape)
        case "coo":
            return _read_coordinates(matrix.coords, matrix.data, shape)
        case "bsr":
            return _read_blocks(matrix.indptr, matrix.indices, matrix.data, shape)
        case "dia":
            columns = np.broadcast_to(np.arange(matrix.data.shape[1]), matrix.data.shape)
            rows = columns - matrix.offsets[:, None]
            inside = (rows >= 0) & (rows < shape[0]) & (columns < shape[1])
            return _read_coordinates((rows[inside], columns[inside]), matrix.data[inside], shape)
        case "lil":
            lengths = list(map(len, matrix.rows))
            _require(lengths == list(map(len, matrix.data)), "its rows and data differ in length")
            terms = np.fromiter(chain.from_iterable(matrix.rows), np.int64)
            weights = np.fromiter(chain.from_iterable(matrix.data), matrix.dtype)
            return _read_rows(offsets(lengths), terms, weights, shape)
        case "dok":
            keys = np.array(list(matrix.keys()), np.int64).reshape(-1, matrix.ndim)
            return _read_coordinates(keys.T, np.fromiter(matrix.values(), matrix.dtype), shape)
    raise Flaw(f"the sparse format {matrix.format!r} is not supported; convert it to CSR")


def _read_torch(tensor: Any, shape: _Shape) -> Entries:
    tensor = tensor.detach().cpu()
    layout = str(tensor.layout).removeprefix("torch.")
    if layout == "strided":
        return _read_dense(tensor_to_array(tensor), shape)
    if layout == "sparse_csr":
        parts = tensor.crow_indices(), tensor.col_indices(), tensor.values()
        indptr, indices, data = map(tensor_to_array, parts)
        return _read_rows(indptr, indices, data, shape)
    if layout == "sparse_csc":
        parts = tensor.ccol_indices(), tensor.row_indices(), tensor.values()
        indptr, indices, data = map(tensor_to_array, parts)
        return _read_columns(indptr, indices, data, shape)
    if layout == "sparse_bsr":
        parts = tensor.crow_indices(), tensor.col_indices(), tensor.values()
        indptr, indices, data = map(tensor_to_array, parts)
        return _read_blocks(indptr, indices, data, shape)
    if layout != "sparse_coo":
        raise Flaw(f"the tensor layout {layout} is not supported; convert it with to_sparse_coo()")
    # The public indices() and values() refuse a tensor that is not coalesced.
    axes, data = tensor_to_array(tensor._indices()), tensor_to_array(tensor._values())
    if data.ndim > 1:  # In a hybrid tensor, each value is a dense slice.
        value, *dense_axes = present = np.nonzero(data)
        return _read_coordinates([*axes[:, value], *dense_axes], data[present], shape)
    return _read_coordinates(axes, data, shape)


def _read_rows(indptr: Any, indices: Any, data: Any, shape: _Shape) -> Entries:
    starts = _starts(indptr, shape[0], indices, data)
    terms, weights = _indices(indices[: starts[-1]], shape[1]), _real(data[: starts[-1]])
    _require(weights.ndim == 1, "its values are not 1-D")
    if ascending(starts, terms):
        return Entries(starts, terms, weights, distinct=True)
    return _sum_repeats(row_of_each(starts), terms, weights, shape[0])


def _read_columns(indptr: Any, indices: Any, data: Any, shape: _Shape) -> Entries:
    starts = _starts(indptr, shape[1], indices, data)
    size = starts[-1]
    return _read_coordinates((indices[:size], row_of_each(starts)), data[:size], shape)


def _read_blocks(indptr: Any, indices: Any, data: Any, shape: _Shape) -> Entries:
    _, height, width = data.shape
    starts = _starts(indptr, shape[0] // height, indices, data)
    across = _indices(indices[: starts[-1]], shape[1] // width).astype(np.int64)
    block, row, column = present = np.nonzero(data[: starts[-1]])
    axes = row_of_each(starts)[block] * height + row, across[block] * width + column
    return _read_coordinates(axes, data[present], shape)


def _read_coordinates(axes: Any, data: Any, shape: _Shape) -> Entries:
    terms, weights = _indices(axes[-1], shape[1]), _real(data)
    rows = _indices(axes[0], shape[0]) if len(axes) == 2 else np.zeros(len(terms), np.int64)
    _require(rows.shape == terms.shape == weights.shape, "its indices and values differ in length")
    rows = rows.astype(np.int64, copy=False)
    if (rows[1:] >= rows[:-1]).all():
        starts = starts_of(rows, shape[0])
        if ascending(starts, terms):
            return Entries(starts, terms, weights, distinct=True)
    return _sum_repeats(rows, terms, weights, shape[0])


def _sum_repeats(
    rows: NDArray[np.int64], terms: NDArray[Any], weights: NDArray[Any], height: int
) -> Entries:
    order, repeats = sort_entries(rows, terms.astype(np.int64, copy=False))
    weights = weights[order]
    if repeats.any():
        firsts = np.flatnonzero(~repeats)
        order, weights = order[firsts], _sum_runs(weights, firsts)
    return Entries(starts_of(rows[order], height), terms[order], weights, distinct=True)


def _sum_runs(weights: NDArray[Any], firsts: NDArray[np.intp]) -> NDArray[Any]:
    if weights.dtype.kind == "b":  # To SciPy and torch, True + True is True.
        return np.logical_or.reduceat(weights, firsts)
    wide = weights.astype(np.promote_types(weights.dtype, np.float64))
    if weights.dtype.kind != "f" and np.abs(wide).sum() >= EXACT_INTEGERS:
        wide = weights.astype(object)  # Python's ints neither round nor overflow.
    return np.add.reduceat(wide, firsts)


def _starts(indptr: Any, count: int, indices: Any, data: Any) -> NDArray[np.int64]:
    """Checks a compressed matrix's offsets. SciPy allows unused space after the last entry."""
    _require(len(indices) == len(data), "its indices and values differ in length")
    starts = _indices(indptr, len(indices) + 1).astype(np.int64)
    _require(
        len(starts) == count + 1 and starts[0] == 0 and (starts[1:] >= starts[:-1]).all(),
        "its offsets (indptr) do not rise from 0, or do not match its shape",
    )
    return starts


def _indices(values: Any, limit: int) -> NDArray[Any]:
    indices = np.asarray(values)
    _require(indices.ndim == 1 and indices.dtype.kind in "iu", "its indices are not integers")
    _require(
        not len(indices) or (indices.min() >= 0 and int(indices.max()) < limit),
        "an index or offset is out of range",
    )
    return indices


def _real(values: Any) -> NDArray[Any]:
    weights = np.asarray(values)
    if weights.dtype.kind not in "biuf":
        raise Flaw(f"weights must be real numbers, not {weights.dtype}")
    return weights


def _require(condition: object, problem: str) -> None:
    if not condition:
        raise Flaw(f"the sparse matrix is malformed: {problem}")
