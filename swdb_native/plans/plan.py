"""A plan holds the steps of a search: for each segment, one step for each shape of query.

A plan also gives each row of its segments a *number*, so that they can be searched as one.
"""

import math
from typing import Any, Final, final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base import pages, segments
from swdb_native.plans import steps
from swdb_native.plans.shapes import SHAPES
from swdb_native.postings.frequencies import Frequencies

# Each segment's numbers start at a multiple of 2 to this power, so a small table finds the segment.
_BLOCK_SHIFT: Final = 16


@final
class Plan:
    """`packed` is the steps end to end, and `owners` keeps alive whatever they point to.

    `largest` is the largest magnitude of a weight in the segments.
    """

    def __init__(
        self, packed: bytes, k: i64, vocabulary: i64, largest: float, owners: object
    ) -> None:
        copied = bytearray(packed)
        self.steps = c.address(copied)
        self.count: i64 = len(packed) // (SHAPES * steps.STEP_BYTES)  # The number of segments.
        self.k = k
        self.vocabulary = vocabulary
        self.largest = largest
        self.unverified: list[Any] = []  # These segments verify their pages as they are read.
        self.idf: Frequencies | None = None  # With this, a query's weights are multiplied by IDF.
        self.weighting: tuple[float, ...] = ()  # BM25's k1, b and mean length, for rows of counts.
        self.offset: i64 = 0  # So many of the k best are not returned.
        self.lowest = -math.inf  # No hit has a lower score.
        self.groups: i64 = 0  # If this is set, a group has at most one hit. See `set_groups`.
        self.source: Any = None  # The planner of a user's search keeps itself here.
        self.most_rows: i64 = 0
        blocks: list[int] = []
        for i in range(self.count):
            rows = segments.row_count(steps.segment(step_at(self.steps, i, 0)))
            self.most_rows = c.most(self.most_rows, rows)
            for shape in range(i64(SHAPES)):
                steps.set_first_number(step_at(self.steps, i, shape), len(blocks) << _BLOCK_SHIFT)
            blocks += [step_at(self.steps, i, 0)] * int((rows >> _BLOCK_SHIFT) + 1)
        table = bytearray(8 * len(blocks) + 8)
        self.numbering = c.address(table)  # For each block of numbers, this has a step's address.
        self.numbers: i64 = len(blocks) << _BLOCK_SHIFT  # Every row's number is less than this.
        for i in range(i64(len(blocks))):
            c.put_s64(self.numbering, i, blocks[i])
        self.owners: object = (copied, table, owners)

    def first_numbers(self) -> list[int]:
        """Returns the number of each segment's first row."""
        return [steps.first_number(step_at(self.steps, i, 0)) for i in range(self.count)]

    def set_groups(self, keys: list[object]) -> None:
        """Takes an array for each segment, with the i64 key of each row's group. None may be 0."""
        table, firsts = bytearray(8 * int(self.numbers >> _BLOCK_SHIFT) + 8), self.first_numbers()
        self.groups = c.address(table)
        for i, first in enumerate(firsts):
            for block in range(i64(first) >> _BLOCK_SHIFT, self.numbers >> _BLOCK_SHIFT):
                c.put_s64(self.groups, block, c.address(keys[i]) - 8 * first)
        self.owners = (self.owners, table, keys)

    def is_guarded(self) -> bool:
        """Whether a search must verify rows or sketches as it reads them."""
        for i in range(self.count):
            segment = steps.segment(step_at(self.steps, i, 0))
            if (
                pages.is_guarded(segments.row_data(segment))
                or pages.is_guarded(segments.row_spans(segment))
                or pages.is_guarded(segments.sketches(segment))
            ):
                return True
        return False


def step_of(numbering: i64, number: i64) -> i64:
    """Returns a step of the segment that has the row with this number. It may be for any shape."""
    return c.s64(numbering, number >> _BLOCK_SHIFT)


def group_of(groups: i64, number: i64) -> i64:
    """Returns the key of a row's group. `groups` is that of the plan."""
    return c.s64(c.s64(groups, number >> _BLOCK_SHIFT), number)


def step_at(first: i64, number: i64, shape: i64) -> i64:
    """Returns the step for a segment and a shape. `first` is the plan's `steps`."""
    return first + steps.STEP_BYTES * (SHAPES * number + shape)
