"""A fast path for one short vector, such as a query, where NumPy's cost per call would dominate.

It never raises an error. It returns None for anything unusual, and the general path then accepts
the vector or explains what is wrong with it.
"""

from __future__ import annotations

import math
from array import array
from typing import Any

import numpy as np

from swdb.vectors.batch import Batch
from swdb.vectors.entries import Column, as_list
from swdb.vectors.matrices import library_of

# Past about this many terms, NumPy's speed per entry outweighs its cost per call.
SHORT = 200

_INT, _STR, _NUMBERS = {int}, {str}, {float, int}
_INTS, _FLOATS = {int, np.int32, np.uint32, np.int64}, {float, np.float32, np.float64}
_INT64, _FLOAT32 = np.dtype(np.int64), np.dtype(np.float32)


def short_vector(terms: Column, weights: Column, distinct: bool) -> Batch | None:
    """Returns a batch for one valid vector of built-in types with no zero weight, or None."""
    size = len(terms)
    if not 0 < size <= SHORT:
        return None
    items, numbers = as_list(terms), as_list(weights)
    is_int = not isinstance(terms, list) and terms.dtype.kind in "iu"
    types = _INT if is_int else set(map(type, items))
    is_real = not isinstance(weights, list) and weights.dtype.char in "fd"
    if not (is_real or _NUMBERS.issuperset(map(type, numbers))):
        return None
    try:
        # NumPy's cast would warn of overflow, and silencing that would double the cost.
        narrow = array("f", numbers)
        if types == _STR:
            names, ids = items.copy(), np.arange(size, dtype=_INT64)
        elif types == _INT and min(items) >= 0:
            names, ids = None, np.array(items, _INT64)
        else:
            return None
    except OverflowError:
        return None
    cast = narrow.tolist()
    if not (all(cast) and math.isfinite(sum(cast)) and (distinct or len(set(items)) == size)):
        return None
    starts = np.array((0, size), _INT64)
    return Batch(starts, ids, np.frombuffer(narrow, _FLOAT32), names, np.array((cast != numbers,)))


def short_csr_row(matrix: Any) -> Batch | None:
    """Does what `short_vector` does for a SciPy matrix that is one CSR row with no repeats."""
    if not _is_csr_row(matrix):
        return None
    batch = short_vector(matrix.indices, matrix.data, distinct=False)
    return batch if batch is not None and batch.terms.max() < matrix.shape[-1] else None


def plain_dict(vector: Any) -> dict[Any, Any] | None:
    """Converts the common NumPy and SciPy forms of a vector to a dict, without checking it."""
    if type(vector) is dict:
        terms, weights = vector.get("indices"), vector.get("values")
        if terms is None or len(vector) != 2:
            if set(map(type, vector)) <= _INTS and set(map(type, vector.values())) <= _FLOATS:
                return dict(zip(map(int, vector), map(float, vector.values()), strict=True))
            return None
    elif library_of(vector) == "scipy" and _is_csr_row(vector):
        terms, weights = vector.indices.tolist(), vector.data
        if max(terms, default=0) >= vector.shape[-1]:
            return None
    else:
        return None
    terms, weights = _listed(terms), _listed(weights)
    if not (len(terms) == len(weights) and _INT.issuperset(map(type, terms))):
        return None
    plain = dict(zip(terms, weights, strict=True))
    return plain if len(plain) == len(terms) else None


def _listed(column: object) -> list[Any]:
    if type(column) is np.ndarray and column.ndim == 1 and column.dtype.kind in "iuf":
        return as_list(column)
    return column if type(column) is list else []


def _is_csr_row(matrix: Any) -> bool:
    if matrix.format != "csr" or matrix.shape[:-1] not in ((), (1,)):
        return False
    terms, weights = matrix.indices, matrix.data
    return (
        type(terms) is type(weights) is type(matrix.indptr) is np.ndarray
        and terms.dtype.kind == "i"
        and weights.dtype.kind in "iuf"
        and terms.shape == weights.shape == (len(terms),)
        and matrix.indptr.tolist() == [0, len(terms)]
    )
