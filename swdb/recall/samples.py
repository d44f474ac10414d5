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
from swdb_native.plans.shapes import DOCUMENT, EXPANDED, KEYWORDS, shape_of
from swdb_native.rows import rows

# A vector's keys are the numbers that the collection's dictionary gives to its terms.
Vector: TypeAlias = dict[int, float]

# A synthetic query of each shape has at least and at most this many terms.
_SIZES: Final = {KEYWORDS: (2, 6), EXPANDED: (8, 22)}
# A real query is seldom as close to one row as that row's own terms are. So this share of a
# synthetic query's terms come from another row, with their weights scaled by this factor. A larger
# share makes the queries harder, and so makes searches more careful and slower.
_FOREIGN_SHARE: Final = 0.25
_FOREIGN_WEIGHT: Final = 0.8
# Only this many of a row's terms are used, so that very long rows do not slow calibration down.
_MOST_TERMS: Final = 256


@dataclass(frozen=True, slots=True)
class Sample:
    """Queries laid end to end in arrays, as native code takes them."""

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
        """For each term, the key of the list whose postings raise a score."""
        return 2 * self.terms + (self.weights < 0)

    def sums(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        """Takes a value for each term, and returns each query's sum. No query is empty."""
        return np.add.reduceat(values, self.starts[:-1])

    def shapes(self) -> Ints:
        totals, squares = self.sums(np.abs(self.weights)), self.sums(self.weights**2)
        return np.array(list(map(shape_of, totals.tolist(), squares.tolist())), np.int64)

    def times(self, factors: NDArray[np.float64]) -> Sample:
        return replace(self, weights=self.weights * factors)


def from_rows(segment: Segment, shape: int, count: int) -> tuple[list[Vector], list[int]]:
    """Returns up to `count` queries of a shape, and the rows used, which must not be hits."""
    random = np.random.default_rng([segment.head.rows, shape])
    vectors: list[Vector] = []
    used_rows: list[int] = []
    for row, other in random.integers(segment.head.rows, size=(count, 2)).tolist():
        if shape == DOCUMENT:
            vector = dict(zip(*_entries(segment, row), strict=True))
        else:
            size = int(random.integers(_SIZES[shape][0], _SIZES[shape][1] + 1))
            foreign = int(_FOREIGN_SHARE * size)
            vector = _draw(segment, other, foreign, _FOREIGN_WEIGHT, random)
            vector |= _draw(segment, row, size - foreign, 1.0, random)
        if vector:
            vectors.append(vector)
            used_rows += (row, other)
    return vectors, used_rows


def _draw(
    segment: Segment, row: int, size: int, scale: float, random: np.random.Generator
) -> Vector:
    """Draws some of a row's entries at random, and favours the heavy ones."""
    terms, weights = _entries(segment, row)
    chosen = np.argsort(random.exponential(size=len(terms)) / np.square(weights))[:size]
    return {terms[i]: scale * weights[i] for i in chosen.tolist()}


def _entries(segment: Segment, row: int) -> tuple[list[int], list[float]]:
    return rows.heaviest_entries(rows.row_at(segment.address, row), _MOST_TERMS)
