"""A bitmap is a set of a segment's rows.

It has one bit for each row, lowest first, and is padded with zeros to whole 64-bit words.
"""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Bitmap: TypeAlias = NDArray[np.uint64]


def empty(rows: int) -> Bitmap:
    return np.zeros((rows + 63) // 64, np.uint64)


def full(rows: int) -> Bitmap:
    bitmap = ~empty(rows)
    if rows % 64:
        bitmap[-1] = (1 << rows % 64) - 1
    return bitmap


def without(bitmap: Bitmap, rows: NDArray[np.int64]) -> Bitmap:
    result = bitmap.copy()
    np.bitwise_and.at(result, rows >> 6, ~(np.uint64(1) << (rows & 63).astype(np.uint64)))
    return result


def has(bitmap: Bitmap, row: int) -> bool:
    return bool(int(bitmap[row >> 6]) >> (row & 63) & 1)


def among(bitmap: Bitmap, rows: NDArray[np.int64]) -> NDArray[np.int64]:
    """Returns those of the rows that are in the set."""
    return rows.compress(bitmap.view(np.uint8)[rows >> 3] >> (rows & 7) & 1)


def count(bitmap: Bitmap) -> int:
    return int(np.bitwise_count(bitmap).sum())


def to_rows(bitmap: Bitmap) -> NDArray[np.int64]:
    """Returns the numbers of the rows in the set, in ascending order."""
    return np.flatnonzero(np.unpackbits(bitmap.view(np.uint8), bitorder="little").view(np.bool_))
