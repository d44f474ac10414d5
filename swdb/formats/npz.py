"""Reads what `scipy.sparse.save_npz` writes, in slices. SciPy's own reader loads it whole."""

from __future__ import annotations

import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any, Final, TypeAlias

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray
from scipy.sparse import csr_array

from swdb.errors import InputError
from swdb.formats.chunks import CHUNK_ENTRIES, rows_from
from swdb.vectors import Batch, to_batch
from swdb.vectors.batch import offsets

# A function that returns the given number of an array's next items.
_Take: TypeAlias = Callable[[int], NDArray[Any]]

_STEP: Final = 1 << 20
_MOST_ROWS: Final = 1 << 30
_DAMAGE: Final = (
    *(zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError),
    *(ValueError, TypeError, IndexError, OverflowError, SyntaxError, OSError),
)


def batches(path: str, name: str, most_rows: int) -> Iterator[tuple[Batch, float]]:
    """Yields batches of rows, each with the share of the rows that has been read so far."""
    try:
        with ExitStack() as stack:
            archive = _Archive(stack.enter_context(zipfile.ZipFile(path)), stack)
            for first, height, matrix in _slices(archive, most_rows):
                yield to_batch(matrix, rows_from(name, first)), (first + matrix.shape[0]) / height
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{name}: this is not a valid SciPy .npz file: {error}") from None


class _Archive:
    def __init__(self, zipped: zipfile.ZipFile, stack: ExitStack) -> None:
        self._zipped = zipped
        self.stack = stack

    def has(self, name: str) -> bool:
        return f"{name}.npy" in self._zipped.namelist()

    def open(self, name: str, kinds: str) -> tuple[_Take, int]:
        """Returns a function that reads an array in order, and its length. It loads no pickle."""
        if not self.has(name):
            raise ValueError(f"it has no array {name!r}; write it with scipy.sparse.save_npz")
        file = self.stack.enter_context(self._zipped.open(f"{name}.npy"))
        is_first = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(
            file
        )
        if dtype.kind not in kinds or not 0 < dtype.itemsize <= 64:
            raise ValueError(f"its array {name!r} is of type {dtype}")

        def take(count: int) -> NDArray[Any]:
            if len(data := file.read(count * dtype.itemsize)) < count * dtype.itemsize:
                raise ValueError(f"its array {name!r} is too short")
            return np.frombuffer(data, dtype).astype(dtype.newbyteorder("="))

        return take, int(np.prod(shape, dtype=object))


def _slices(archive: _Archive, most_rows: int) -> Iterator[tuple[int, int, Any]]:
    layout = archive.open("format", "SU")[0](1).astype(str)[0]
    take_shape, dimensions = archive.open("shape", "iu")
    *heights, width = take_shape(min(dimensions, 3)).tolist()
    height = heights[0] if heights else 1
    if len(heights) > 1 or not 0 <= height <= _MOST_ROWS or layout not in ("csr", "csc", "coo"):
        raise ValueError(
            f"it has a {layout} matrix of shape {(*heights, width)}; save it as a 2-D CSR matrix"
        )
    if layout == "csr":
        take_starts, take_terms = archive.open("indptr", "iu")[0], archive.open("indices", "iu")[0]
        take_weights, size = archive.open("data", "biuf")
    else:
        take_starts, take_terms, take_weights, size = _by_rows(
            archive, layout, height, width, dimensions
        )
    starts, first = take_starts(1).astype(np.int64), 0
    while first < height:
        more = min(most_rows, height - first) + 1 - len(starts)
        starts = np.concatenate((starts, take_starts(more).astype(np.int64)))
        lengths = np.diff(starts)
        if (
            (first == 0 and starts[0])
            or lengths.min() < 0
            or lengths.max() > CHUNK_ENTRIES
            or starts[-1] > size
        ):
            raise ValueError(f"its offsets are wrong from row {first}")
        count = max(1, int((starts - starts[0]).searchsorted(CHUNK_ENTRIES, "right")) - 1)
        bounds = starts[: count + 1] - starts[0]
        weights, terms = take_weights(int(bounds[-1])), take_terms(int(bounds[-1]))
        weights = weights.astype(np.float32) if weights.dtype == np.float16 else weights
        yield first, height, csr_array((weights, terms, bounds), (count, max(width, 1)))
        starts, first = starts[count:], first + count


def _by_rows(
    archive: _Archive, layout: str, height: int, width: int, dimensions: int
) -> tuple[_Take, _Take, _Take, int]:
    """Sorts the entries of a CSC or COO matrix by row into temporary files, in two passes."""
    counts = np.zeros(height, np.int64)
    for rows, _, _ in _triples(archive, layout, width, dimensions):
        if rows.min() < 0 or rows.max() >= height:
            raise ValueError("a row number lies outside its shape")
        np.add.at(counts, rows, 1)
    starts = offsets(counts)
    weight_type = archive.open("data", "biuf")[0](0).dtype
    terms, weights = (
        np.memmap(archive.stack.enter_context(tempfile.TemporaryFile()), x, shape=starts[-1] + 1)  # noqa: SIM115
        for x in (np.int64, weight_type)
    )
    cursors = starts[:-1].copy()
    for rows, columns, data in _triples(archive, layout, width, dimensions):
        order = rows.argsort(kind="stable")
        ordered = rows[order]
        places = cursors[ordered] + np.arange(len(rows)) - ordered.searchsorted(ordered)
        terms[places], weights[places] = columns[order], data[order]
        np.add.at(cursors, rows, 1)
    return _taker(starts), _taker(terms), _taker(weights), int(starts[-1])


def _triples(
    archive: _Archive, layout: str, width: int, dimensions: int
) -> Iterator[tuple[NDArray[Any], NDArray[Any], NDArray[Any]]]:
    """Yields the rows, columns and weights of the entries, `_STEP` entries at a time."""
    take_weights, size = archive.open("data", "biuf")
    if layout == "csc":
        take_rows, ends = (
            archive.open("indices", "iu")[0],
            archive.open("indptr", "iu")[0](width + 1)[1:],
        )
    elif archive.has("row"):
        take_rows, take_columns = archive.open("row", "iu")[0], archive.open("col", "iu")[0]
    else:
        take_rows, take_columns = archive.open("coords", "iu")[0], archive.open("coords", "iu")[0]
        for start in range(0, size * (dimensions - 1), _STEP):
            take_columns(min(_STEP, size - start))
    for start in range(0, size, _STEP):
        count = min(_STEP, size - start)
        rows = take_rows(count).astype(np.int64) * (dimensions - 1)
        places = np.arange(start, start + count)
        columns = ends.searchsorted(places, "right") if layout == "csc" else take_columns(count)
        yield rows, columns, take_weights(count)


def _taker(array: NDArray[Any]) -> _Take:
    place = 0

    def take(count: int) -> NDArray[Any]:
        nonlocal place
        place += count
        return np.array(array[place - count : place])

    return take
