"""A plan holds the steps of a search: for each segment, one step for each shape of query."""

from typing import Any, final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base import segments
from swdb_native.plans import steps
from swdb_native.plans.shapes import SHAPES
from swdb_native.postings.frequencies import Frequencies


@final
class Plan:
    """`packed` is the steps end to end, and `owners` keeps alive whatever they point to.

    `largest` is the largest magnitude of a weight in the segments.
    """

    def __init__(
        self, packed: bytes, k: i64, vocabulary: i64, largest: float, owners: object
    ) -> None:
        self.owners = (packed, owners)
        self.steps = c.address(packed)
        self.count: i64 = len(packed) // (SHAPES * steps.STEP_BYTES)  # The number of segments.
        self.k = k
        self.vocabulary = vocabulary
        self.largest = largest
        self.most_rows: i64 = 0
        self.unverified: list[Any] = []  # These segments verify their pages as they are read.
        self.idf: Frequencies | None = None  # With this, a query's weights are multiplied by IDF.
        self.weighting: tuple[float, ...] = ()  # BM25's k1, b and mean length, for rows of counts.
        for i in range(self.count):
            segment = steps.segment(step_at(self.steps, i, 0))
            self.most_rows = c.most(self.most_rows, segments.row_count(segment))


def step_at(first: i64, number: i64, shape: i64) -> i64:
    """Returns the step for a segment and a shape. `first` is the plan's `steps`."""
    return first + steps.STEP_BYTES * (SHAPES * number + shape)
