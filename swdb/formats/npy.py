"""Reads dense vectors from what `numpy.save` writes, and pairs them with other files' records."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice
from tokenize import TokenError
from typing import Any, Final

import numpy as np

from swdb.errors import InputError
from swdb.formats.chunks import CHUNK_ENTRIES, Chunk, rows_from
from swdb.formats.paths import File
from swdb.formats.streams import Stream
from swdb.vectors.dense import Dense, check_dense_rows

_NAME: Final = re.compile(r"(?i)\.npy(\.gz|\.zst|\.zstd)?$")
_RULE: Final = "the rows of .npy files go to the records of the other files, in order"


def is_array(file: File) -> bool:
    """An array in a folder is left out, because nothing says which records its rows belong to."""
    return file.is_named and _NAME.search(file.path) is not None


def batches(stream: Stream, most_rows: int) -> Iterator[tuple[list[Dense | None], int, float]]:
    """Yields checked rows, with the number of the first and the share of the file that is done."""
    with stream.as_file() as path:
        matrix = _mapped(path, stream)
        step = min(most_rows, max(1, CHUNK_ENTRIES // max(1, matrix.shape[1])))
        for first in range(0, len(matrix), step):
            copy = np.array(matrix[first : first + step])
            rows = check_dense_rows(copy, None, rows_from(stream.name, first))
            yield rows, first, (first + len(rows)) / len(matrix)


def _mapped(path: str, stream: Stream) -> Any:
    try:
        # Unlike `numpy.load`, this takes nothing but an array, and never a pickle.
        array = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, TypeError, OverflowError, SyntaxError, TokenError, OSError) as error:
        cause = "it is cut off" if "mmap length" in str(error) else str(error)[:200]
        raise stream.error(f"this is not a valid .npy file of numbers: {cause}") from None
    if array.ndim not in (1, 2) or array.dtype.kind not in "fiu":
        raise stream.error(
            "dense vectors must be a 2-D array of numbers, but this array has the shape "
            f"{array.shape} and the type {array.dtype}"
        )
    if array.offset + array.nbytes < os.path.getsize(path):
        raise stream.error("more data follows its array; save each array to a file of its own")
    return np.atleast_2d(array)


def paired(chunks: Iterable[Chunk], rows: Iterator[Dense | None]) -> Iterator[Chunk]:
    """Gives each record the next row, and raises `InputError` unless they come out even."""
    count = 0
    for chunk in chunks:
        if chunk.dense is not None:
            row = [x is None for x in chunk.dense].index(False)
            raise InputError(f"{chunk._place(row)}: this record has a dense vector, but {_RULE}")
        dense = list(islice(rows, len(chunk.ids)))
        count += len(dense)
        if len(dense) < len(chunk.ids):
            raise InputError(
                f"{chunk._place(len(dense))}: no row is left for this record; {_RULE}, "
                f"but there are only {count:,} rows"
            )
        yield replace(chunk, dense=dense)
    if left := sum(1 for _ in rows):
        raise InputError(f"{_RULE}, but there are {count + left:,} rows and only {count:,} records")
