"""Vectors in the BigANN `.csr` format."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

Matrix: TypeAlias = "sp.csr_array[np.float32]"
Dense: TypeAlias = NDArray[np.float32]

# Rows, columns and non-zeros as int64. Then row offsets (int64), terms (int32), weights (float32).
HEADER_BYTES = 24


@dataclass(frozen=True)
class Vector:
    terms: NDArray[np.int32]
    weights: NDArray[np.float32]

    def as_dict(self) -> dict[int, float]:
        return dict(zip(self.terms.tolist(), self.weights.tolist(), strict=True))


@dataclass(frozen=True)
class Vectors:
    """The documents or the queries of a benchmark. `path` is the file that starts with them."""

    name: str
    matrix: Matrix
    path: Path | None = None

    def __len__(self) -> int:
        return self.matrix.shape[0]

    @cached_property
    def fingerprint(self) -> str:
        """A digest of the contents, so that a cache follows the data and not the file's name."""
        digest = hashlib.sha256(self.matrix.indptr.astype("<i8").data)
        digest.update(self.matrix.indices.astype("<i4", copy=False).data)
        digest.update(self.matrix.data.data)
        return digest.hexdigest()


def read_csr(path: Path, rows: int | None = None) -> Vectors:
    """Returns the file's first `rows` vectors, or all of them, with their terms in rising order.

    The file is mapped and not copied, so that a large corpus leaves the memory to the indexes.
    """
    stored_rows, columns, non_zeros = np.fromfile(path, "<i8", 3).tolist()
    terms_at = HEADER_BYTES + 8 * (stored_rows + 1)
    weights_at = terms_at + 4 * non_zeros
    if path.stat().st_size != weights_at + 4 * non_zeros:
        raise ValueError(f"{path} is not a whole .csr file: its size contradicts its header")
    rows = stored_rows if rows is None else min(rows, stored_rows)
    offsets = np.fromfile(path, "<i8", rows + 1, offset=HEADER_BYTES)
    count = int(offsets[-1])
    terms = np.asarray(np.memmap(path, "<i4", "c", terms_at, count))
    weights = np.asarray(np.memmap(path, "<f4", "c", weights_at, count))
    # SciPy gives the terms the type of the offsets, so wide offsets would double their memory.
    narrowest = offsets.astype(np.int32) if count < 2**31 else offsets
    matrix = sp.csr_array((weights, terms, narrowest), shape=(rows, columns))
    matrix.sort_indices()
    return Vectors(path.stem, matrix, path)


def write_csr(path: Path, matrix: Matrix) -> None:
    with path.open("wb") as out:
        np.array([*matrix.shape, matrix.nnz], "<i8").tofile(out)
        matrix.indptr.astype("<i8").tofile(out)
        matrix.indices.astype("<i4").tofile(out)
        matrix.data.astype("<f4").tofile(out)


def split_rows(matrix: Matrix) -> list[Vector]:
    bounds = pairwise(matrix.indptr.tolist())
    return [Vector(matrix.indices[start:end], matrix.data[start:end]) for start, end in bounds]


def unit_rows(vectors: Dense) -> Dense:
    """Scales each row to length 1. A row of zeros stays as it is."""
    lengths = np.sqrt(np.einsum("ij,ij->i", vectors, vectors))[:, None]
    lengths[lengths == 0] = 1
    scaled: Dense = vectors / lengths
    return scaled


def slices(count: int, size: int) -> list[range]:
    """Returns consecutive runs of at most `size` rows that cover `count` rows."""
    return [range(start, min(start + size, count)) for start in range(0, count, size)]
