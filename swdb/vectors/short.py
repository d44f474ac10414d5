"""A fast path for one short vector, such as a query, where NumPy's cost per call would dominate.

It only ever accepts. Anything unusual gives None, and the general path decides and explains.
"""

from __future__ import annotations

import math
from array import array
from typing import Any

import numpy as np

from swdb.vectors.batch import Batch
from swdb.vectors.entries import Column, as_list

# Past about this many terms, NumPy's speed per entry outweighs its cost per call.
SHORT = 200

_INT, _STR, _NUMBERS = {int}, {str}, {float, int}
_INT64, _FLOAT32 = np.dtype(np.int64), np.dtype(np.float32)


def short_vector(terms: Column, weights: Column, distinct: bool) -> Batch | None:
    """The batch of one plain, sound vector with no zero weight."""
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
        # Unlike NumPy's, this cast has no warning to silence, which would cost as much again.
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
    """The same for a SciPy matrix, if it is one CSR row with no repeats."""
    if matrix.format != "csr" or matrix.shape[:-1] not in ((), (1,)):
        return None
    terms, weights = matrix.indices, matrix.data
    if not (
        type(terms) is type(weights) is type(matrix.indptr) is np.ndarray
        and terms.dtype.kind == "i"
        and weights.dtype.kind in "iuf"
        and terms.shape == weights.shape == (len(terms),)
        and matrix.indptr.tolist() == [0, len(terms)]
    ):
        return None
    batch = short_vector(terms, weights, distinct=False)
    return batch if batch is not None and max(terms.tolist()) < matrix.shape[-1] else None
