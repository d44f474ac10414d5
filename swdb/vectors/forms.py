"""Recognises the form of each vector, and gathers a list of them into entries."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from numbers import Number
from typing import Any

import numpy as np

from swdb.errors import brief
from swdb.vectors.batch import offsets
from swdb.vectors.entries import Column, Entries, Flaw, as_list
from swdb.vectors.matrices import library_of, read_matrix, tensor_to_array

TEXT = (str, bytes, bytearray)
_FORMS = "a dict of term to weight, (term, weight) pairs, indices and values, or a matrix row"


def split(vector: Any) -> tuple[Column, Column, bool]:
    """Returns a vector's terms, its weights, and whether its form rules out repeated terms."""
    if type(vector) is dict:
        return _split_mapping(vector)
    # Matrices are tested before mappings, because SciPy's DOK matrix is a dict.
    if library_of(vector):
        return _split_row(vector)
    if isinstance(vector, Mapping):
        return _split_mapping(vector)
    if has_columns(vector):
        indices, values = vector.indices, vector.values
        return _split_parallel(
            indices() if callable(indices) else indices, values() if callable(values) else values
        )
    if isinstance(vector, Iterable) and not isinstance(vector, TEXT):
        return _split_pairs(list(vector))
    raise Flaw(f"{brief(vector)} is not a vector; pass {_FORMS}")


def gather(vectors: list[Any]) -> Entries:
    """Returns the entries of these vectors. None stands for an empty vector."""
    if all(type(vector) is dict and not _is_parallel(vector) for vector in vectors):
        return _gather_dicts(vectors)
    lengths: list[int] = []
    term_columns: list[Column] = []
    weight_columns: list[Column] = []
    all_distinct = True
    for row, vector in enumerate(vectors):
        try:
            terms, weights, distinct = ([], [], True) if vector is None else split(vector)
        except Exception as error:
            raise Flaw(problem_of(error), row) from cause_of(error)
        lengths.append(len(terms))
        # An empty array is left out, as its type, often float64, must not affect the others.
        if len(terms):
            term_columns.append(terms)
            weight_columns.append(weights)
            all_distinct &= distinct
    return Entries(offsets(lengths), _join(term_columns), _join(weight_columns), all_distinct)


def problem_of(error: Exception) -> str:
    """Describes a flaw, or whatever a user's object raised while it was being read."""
    return str(error) if isinstance(error, Flaw) else f"reading failed with {brief(error, 120)}"


def cause_of(error: Exception) -> BaseException | None:
    """Returns the error to show to the user as the cause, which is never a `Flaw`."""
    return error.__cause__ if isinstance(error, Flaw) else error


def has_columns(value: object) -> bool:
    """Returns whether this has `indices` and `values`, as many libraries' sparse vectors do."""
    return hasattr(value, "indices") and hasattr(value, "values")


def is_pair(value: object) -> bool:
    """Returns whether this looks like one (term, weight) pair, and so cannot be a vector."""
    return (
        isinstance(value, tuple | list)
        and len(value) == 2
        and isinstance(value[0], int | str | np.integer)
        and isinstance(value[1], Number)
    )


def _gather_dicts(vectors: list[dict[Any, Any]]) -> Entries:
    """Gathers plain dicts, the most common case, without making two lists for each row."""
    terms: list[Any] = []
    weights: list[Any] = []
    for vector in vectors:
        terms += vector
        weights += vector.values()
    return Entries(offsets(list(map(len, vectors))), terms, weights, distinct=True)


def _is_parallel(vector: Mapping[Any, Any]) -> bool:
    # "indices" and "values" could also be terms, so the type of their values decides.
    return (
        "indices" in vector
        and "values" in vector
        and (_is_column(vector["indices"]) or _is_column(vector["values"]))
    )


def _split_mapping(vector: Mapping[Any, Any]) -> tuple[Column, Column, bool]:
    if _is_parallel(vector):
        if len(vector) > 2:
            extra = next(key for key in vector if key not in ("indices", "values"))
            raise Flaw(f"the key {brief(extra)} is not allowed beside 'indices' and 'values'")
        return _split_parallel(vector["indices"], vector["values"])
    if type(vector) is dict:
        return list(vector), list(vector.values()), True
    # Other mappings may hold a key twice.
    return _split_pairs(list(vector.items()))


def _is_column(value: object) -> bool:
    if hasattr(value, "ndim"):
        return bool(value.ndim)
    return isinstance(value, Iterable) and not isinstance(value, (*TEXT, Mapping, set, frozenset))


def _split_parallel(indices: object, values: object) -> tuple[Column, Column, bool]:
    terms, weights = _column(indices, "indices"), _column(values, "values")
    if len(terms) != len(weights):
        raise Flaw(f"indices and values differ in length: {len(terms)} and {len(weights)}")
    return terms, weights, False


def _column(value: Any, name: str) -> Column:
    if type(value) is list:
        return value
    if type(value) is not np.ndarray:
        if not _is_column(value):
            raise Flaw(f"{name} must be a list or a 1-D array, not {brief(value)}")
        library = library_of(value)
        if library == "scipy":
            raise Flaw(f"{name} must be a list or a 1-D array, not a sparse matrix")
        if library != "torch":
            return list(value)
        value = tensor_to_array(value)
    column: np.ndarray[Any, Any] = value
    if column.ndim != 1:
        raise Flaw(f"{name} must be a list or a 1-D array, not an array of shape {column.shape}")
    # tolist() would turn times into ints.
    return list(column) if column.dtype.kind in "mM" else column


def _split_row(matrix: Any) -> tuple[Column, Column, bool]:
    shape = tuple(matrix.shape)
    if not shape or shape[:-1] not in ((), (1,)):
        raise Flaw(f"an array of shape {shape} is not one vector; pass a 1-D array or one row")
    with np.errstate(all="ignore"):
        entries = read_matrix(matrix)
    return entries.terms, entries.weights, True


def _split_pairs(pairs: list[Any]) -> tuple[Column, Column, bool]:
    if not (set(map(type, pairs)) <= {tuple, list} and set(map(len, pairs)) <= {2}):
        for pair in pairs:
            if isinstance(pair, Number):
                raise Flaw(
                    "a plain list of numbers is not a vector; pass a dict of term to weight, "
                    "or numpy.array(numbers) for a dense row"
                )
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise Flaw(f"{brief(pair)} is not a (term, weight) pair")
    return [pair[0] for pair in pairs], [pair[1] for pair in pairs], False


def _join(columns: list[Column]) -> Column:
    """Joins the columns. The result is an array if one type can hold them all exactly."""
    if len(columns) == 1:
        return columns[0]
    dtypes = {column.dtype for column in columns if isinstance(column, np.ndarray)}
    if dtypes and list not in map(type, columns):
        kinds = {dtype.kind for dtype in dtypes}
        if kinds in ({"f"}, {"b"}) or (kinds <= {"i", "u"} and np.result_type(*dtypes).kind != "f"):
            return np.concatenate(columns)
    joined: list[Any] = []
    for column in columns:
        joined += as_list(column)
    return joined
