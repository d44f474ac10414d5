"""The queries on which a segment is calibrated: the app's own, or ones made from its rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Final, TypeAlias

import numpy as np
from numpy.typing import NDArray

from swdb.segments.assembly import Ints
from swdb.segments.segment import Segment
from swdb.vectors.batch import offsets
from swdb_native.base import layout
from swdb_native.rows import rows

# By the dictionary's number of each term.
Vector: TypeAlias = dict[int, float]

# The terms of a made query, at least and at most.
_SIZES: Final = {layout.KEYWORDS: (2, 6), layout.EXPANDED: (8, 22)}
# A real query is seldom as close to one row as that row's own terms are. So this share of a made
# query's terms come from another row, with their weights scaled by this factor.
_FOREIGN_SHARE: Final = 0.25
_FOREIGN_WEIGHT: Final = 0.8


@dataclass(frozen=True, slots=True)
class Sample:
    """Queries in compressed rows, as native code takes them."""

    starts: Ints
    terms: Ints
    weights: NDArray[np.float64]

    @staticmethod
    def of(vectors: Sequence[Vector]) -> Sample:
        terms = np.array([term for vector in vectors for term in vector], np.int64)
        weights = np.array([x for vector in vectors for x in vector.values()], np.float64)
        return Sample(offsets(list(map(len, vectors))), terms, weights)

    def __len__(self) -> int:
        return len(self.starts) - 1

    @property
    def keys(self) -> Ints:
        """For each term, the list whose postings add to a score."""
        return 2 * self.terms + (self.weights < 0)

    def sums(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        """From a value for each term, their sum for each query. No query is empty."""
        return np.add.reduceat(values, self.starts[:-1])

    def shapes(self) -> Ints:
        terms = self.sums(np.abs(self.weights)) ** 2 / self.sums(self.weights**2)
        return np.digitize(terms, (layout.EXPANDED_FROM, layout.DOCUMENT_FROM))

    def times(self, factors: NDArray[np.float64]) -> Sample:
        return replace(self, weights=self.weights * factors)


def from_rows(segment: Segment, shape: int, count: int) -> tuple[list[Vector], list[int]]:
    """Up to so many queries of a shape, and the rows that they are from, which are not hits."""
    random = np.random.default_rng([segment.head.rows, shape])
    vectors: list[Vector] = []
    sources: list[int] = []
    for row, other in random.integers(segment.head.rows, size=(count, 2)).tolist():
        if shape == layout.DOCUMENT:
            vector = dict(zip(*_entries(segment, row), strict=True))
        else:
            size = int(random.integers(_SIZES[shape][0], _SIZES[shape][1] + 1))
            foreign = int(_FOREIGN_SHARE * size)
            vector = _draw(segment, other, foreign, _FOREIGN_WEIGHT, random)
            vector |= _draw(segment, row, size - foreign, 1.0, random)
        if vector:
            vectors.append(vector)
            sources += (row, other)
    return vectors, sources


def _draw(
    segment: Segment, row: int, size: int, scale: float, random: np.random.Generator
) -> Vector:
    """Some of a row's entries, the heavy ones more likely."""
    terms, weights = _entries(segment, row)
    chosen = np.argsort(random.exponential(size=len(terms)) / np.square(weights))[:size]
    return {terms[i]: scale * weights[i] for i in chosen.tolist()}


def _entries(segment: Segment, row: int) -> tuple[list[int], list[float]]:
    return rows.heaviest_entries(rows.row_at(segment.address, row), 256)
