"""Reads BigANN's `.csr` files in slices, so that memory does not grow with the file.

The layout, all little-endian:

    int64    rows, columns, non-zeros
    int64    offsets[rows + 1]      row r has the entries from offsets[r] up to offsets[r + 1]
    int32    indices[non-zeros]     in any order within a row
    float32  weights[non-zeros]
"""

from __future__ import annotations

import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedReader
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from swdb.errors import InputError
from swdb.formats.chunks import CHUNK_ENTRIES, rows_from
from swdb.vectors import Batch, from_entries
from swdb.vectors.entries import Entries

_HEADER: Final = struct.Struct("<3q")
# No real file has a count this high, but any eight bytes of text would give one.
_IMPLAUSIBLE: Final = 1 << 48


class CsrFile:
    """A `.csr` file whose header agrees with its size. It is open only while it is read.

    Every problem is an `InputError` that names the file. Rows count from 0.
    """

    def __init__(self, path: str, name: str) -> None:
        self.path = path
        self.name = name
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

    def _header(self, header: bytes) -> tuple[int, int, int]:
        if not header:
            raise self._error("the file is empty")
        rows, columns, non_zeros = _HEADER.unpack(header.ljust(_HEADER.size, b"\0"))
        if not (0 <= rows < _IMPLAUSIBLE and 0 <= non_zeros < _IMPLAUSIBLE and columns >= 0):
            raise self._error(
                "not a BigANN .csr file: it does not start with its counts of rows, columns and "
                "non-zeros as int64"
            )
        if len(header) < _HEADER.size:
            raise self._error(f"the file is cut off inside its {_HEADER.size}-byte header")
        return rows, columns, non_zeros

    def batches(self, rows: int, non_zeros: int = CHUNK_ENTRIES) -> Iterator[tuple[Batch, float]]:
        """Yields batches within both limits, each with the share of the file read so far.

        A single row that has more than `non_zeros` entries is a batch by itself.
        """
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
                entries = Entries(
                    offsets[: count + 1],
                    self._read(file, self._indices_at + 4 * first, "<i4", size),
                    self._read(file, self._weights_at + 4 * first, "<f4", size),
                    distinct=False,
                )
                self._check_indices(row, entries)
                yield from_entries(entries, rows_from(self.name, row)), (row + count) / self.rows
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
        # Without this check, a damaged offset could make most of the file one row, which would be
        # read into memory at once.
        if (wrong := ends - starts > max(self.columns, CHUNK_ENTRIES)).any():
            row = int(wrong.argmax())
            raise self._error(
                f"row {first_row + row}: it has {ends[row] - starts[row]:,} entries, "
                f"but the file has {self.columns:,} columns"
            )

    def _check_indices(self, first_row: int, entries: Entries) -> None:
        indices = np.asarray(entries.terms)
        if len(indices) and (indices.min() < 0 or int(indices.max()) >= self.columns):
            entry = int(((indices < 0) | (indices >= self.columns)).argmax())
            index, row = int(indices[entry]), int(entries.starts.searchsorted(entry, "right")) - 1
            cause = "negative" if index < 0 else f"past the header's {self.columns:,} columns"
            raise self._error(f"row {first_row + row}: the index {index} is {cause}")

    def _read(self, file: BufferedReader, position: int, dtype: str, count: int) -> NDArray[Any]:
        file.seek(position)
        values = np.empty(count, dtype)
        if file.readinto(values.data) < values.nbytes:
            raise self._error("the file was cut off while it was being read")
        return values

    @contextmanager
    def _open(self) -> Iterator[BufferedReader]:
        try:
            with open(self.path, "rb") as file:
                yield file
        except OSError as error:
            raise self._error(error.strerror or str(error)) from error

    def _error(self, cause: str) -> InputError:
        return InputError(f"{self.name}: {cause}")
