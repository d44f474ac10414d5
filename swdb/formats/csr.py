"""Reads BigANN's `.csr` files in slices, so that memory does not grow with the file.

The layout, all little-endian:

    int64    rows, columns, non-zeros
    int64    offsets[rows + 1]      row r has the entries from offsets[r] up to offsets[r + 1]
    int32    indices[non-zeros]     in any order within a row
    float32  weights[non-zeros]
"""

from __future__ import annotations

import os
import stat
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from io import BufferedReader
from typing import TYPE_CHECKING, Any, Final, TypeAlias

import numpy as np
from numpy.typing import NDArray

from swdb.errors import InputError

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Matrix: TypeAlias = "csr_array[np.float32, tuple[int, int]]"

# Larger slices mean fewer commits in an import, and more memory: 8 bytes a non-zero here.
SLICE_ROWS: Final = 20_000
SLICE_NON_ZEROS: Final = 4_000_000

_HEADER: Final = struct.Struct("<3q")
# No real file counts this high, while any eight bytes of text do.
_IMPLAUSIBLE: Final = 1 << 48
_SIGNATURES: Final = {
    b"\x1f\x8b\x08": "it is compressed with gzip; decompress it first",
    b"\x28\xb5\x2f\xfd": "it is compressed with zstandard; decompress it first",
    b"PK\x03\x04": "it is a zip archive, such as SciPy's .npz",
}


@dataclass(frozen=True, slots=True)
class _Slice:
    """Consecutive rows, whose `offsets` count from the slice's own first entry."""

    first_row: int
    offsets: NDArray[np.int64]
    indices: NDArray[np.int32]
    weights: NDArray[np.float32]

    def row_of(self, entry: int) -> int:
        return self.first_row + int(self.offsets.searchsorted(entry, "right")) - 1


class CsrFile:
    """A file whose header agrees with its size. It is open only while it is being read.

    Every problem is an `InputError` that names the file. Rows count from 0.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = os.fspath(path)
        with self._open() as file:
            self.rows, self.columns, self.non_zeros = self._header(file.read(_HEADER.size))
            size = os.fstat(file.fileno()).st_size
        self._indices_at = _HEADER.size + 8 * (self.rows + 1)
        self._weights_at = self._indices_at + 4 * self.non_zeros
        expected = self._weights_at + 4 * self.non_zeros
        if size != expected:
            raise self._error(
                f"the file is {'cut off' if size < expected else 'too long'}: it has {size:,} "
                f"bytes, but {self.rows:,} rows with {self.non_zeros:,} non-zeros take {expected:,}"
            )

    def check(self) -> Iterator[int]:
        """Read the whole file for its errors, yielding the number of rows in each step."""
        for piece in self._slices(SLICE_ROWS, SLICE_NON_ZEROS):
            yield len(piece.offsets) - 1

    def matrices(
        self, rows: int = SLICE_ROWS, non_zeros: int = SLICE_NON_ZEROS
    ) -> Iterator[Matrix]:
        """The rows in order, in checked slices within both limits, or of one longer row."""
        from scipy.sparse import csr_array  # Slow to import.

        for piece in self._slices(rows, non_zeros):
            # With int64 offsets, SciPy would copy the indices to int64 too.
            offsets = (
                piece.offsets.astype(np.int32) if len(piece.indices) < 2**31 else piece.offsets
            )
            shape = (len(offsets) - 1, max(self.columns, 1))
            yield csr_array((piece.weights, piece.indices, offsets), shape)

    def _header(self, header: bytes) -> tuple[int, int, int]:
        if not header:
            raise self._error("the file is empty")
        rows, columns, non_zeros = _HEADER.unpack(header.ljust(_HEADER.size, b"\0"))
        if not (0 <= rows < _IMPLAUSIBLE and 0 <= non_zeros < _IMPLAUSIBLE and columns >= 0):
            cause = next(
                (cause for start, cause in _SIGNATURES.items() if header.startswith(start)),
                "it does not start with its counts of rows, columns and non-zeros as int64",
            )
            raise self._error(f"not a BigANN .csr file: {cause}")
        if len(header) < _HEADER.size:
            raise self._error(f"the file is cut off inside its {_HEADER.size}-byte header")
        return rows, columns, non_zeros

    def _slices(self, rows: int, non_zeros: int) -> Iterator[_Slice]:
        with self._open() as file:
            self._check_ends(file)
            row = 0
            while row < self.rows:
                count = min(rows, self.rows - row)
                offsets = self._read(file, _HEADER.size + 8 * row, "<i8", count + 1)
                self._check_offsets(row, offsets)
                first = int(offsets[0])
                offsets -= first
                count = max(1, int(offsets.searchsorted(non_zeros, "right")) - 1)
                size = int(offsets[count])
                piece = _Slice(
                    row,
                    offsets[: count + 1],
                    self._read(file, self._indices_at + 4 * first, "<i4", size),
                    self._read(file, self._weights_at + 4 * first, "<f4", size),
                )
                self._check_indices(piece)
                self._check_weights(piece)
                yield piece
                row += count

    def _check_ends(self, file: BufferedReader) -> None:
        first = self._read(file, _HEADER.size, "<i8", 1)[0]
        last = self._read(file, self._indices_at - 8, "<i8", 1)[0]
        if first != 0 or last != self.non_zeros:
            raise self._error(
                f"the row offsets run from {first:,} to {last:,}, "
                f"but must run from 0 to the header's {self.non_zeros:,} non-zeros"
            )

    def _check_offsets(self, first_row: int, offsets: NDArray[np.int64]) -> None:
        starts, ends = offsets[:-1], offsets[1:]
        if (wrong := (starts < 0) | (ends < starts) | (ends > self.non_zeros)).any():
            row = int(wrong.argmax())
            raise self._error(
                f"row {first_row + row}: its offsets, {starts[row]:,} and {ends[row]:,}, "
                f"do not rise within the file's {self.non_zeros:,} non-zeros"
            )
        # Found here, a damaged offset cannot make one row of most of the file, to be read at once.
        if (wrong := ends - starts > max(self.columns, SLICE_NON_ZEROS)).any():
            row = int(wrong.argmax())
            raise self._error(
                f"row {first_row + row}: it has {ends[row] - starts[row]:,} entries, "
                f"but the file has {self.columns:,} columns"
            )

    def _check_indices(self, piece: _Slice) -> None:
        indices = piece.indices
        if not len(indices):
            return
        if indices.min() < 0 or int(indices.max()) >= self.columns:
            entry = int(((indices < 0) | (indices >= self.columns)).argmax())
            index = int(indices[entry])
            cause = "negative" if index < 0 else f"past the header's {self.columns:,} columns"
            raise self._error(f"row {piece.row_of(entry)}: the index {index} is {cause}")

        # Most files list each row in rising order, which rules out repeats without a sort.
        rising = np.ones(len(indices) + 1, np.bool_)
        np.greater(indices[1:], indices[:-1], out=rising[1:-1])
        rising[piece.offsets] = True
        if rising.all():
            return
        lengths = np.diff(piece.offsets)
        keys = np.repeat(np.arange(len(lengths), dtype=np.int64) << 32, lengths)
        keys |= indices
        keys.sort()
        if (repeated := keys[1:] == keys[:-1]).any():
            row, index = divmod(int(keys[repeated.argmax()]), 1 << 32)
            raise self._error(f"row {piece.first_row + row}: the index {index} is listed twice")

    def _check_weights(self, piece: _Slice) -> None:
        if not (finite := np.isfinite(piece.weights)).all():
            entry = int(finite.argmin())
            cause = "NaN" if np.isnan(piece.weights[entry]) else "infinite"
            raise self._error(
                f"row {piece.row_of(entry)}: the weight of index {piece.indices[entry]} is {cause}"
            )

    def _read(self, file: BufferedReader, position: int, dtype: str, count: int) -> NDArray[Any]:
        file.seek(position)
        values = np.empty(count, dtype)
        if file.readinto(values.data) < values.nbytes:
            raise self._error("the file was cut off while it was being read")
        return values

    @contextmanager
    def _open(self) -> Iterator[BufferedReader]:
        try:
            # Before opening, which waits for ever on a named pipe that has no writer.
            mode = os.stat(self.path).st_mode
            if not stat.S_ISREG(mode):
                kind = "a folder" if stat.S_ISDIR(mode) else "a pipe or a device"
                raise self._error(f"this is {kind}, but a .csr must be a regular file")
            with open(self.path, "rb") as file:
                yield file
        except OSError as error:
            raise self._error(error.strerror or str(error)) from error

    def _error(self, cause: str) -> InputError:
        return InputError(f"{self.path}: {cause}")
