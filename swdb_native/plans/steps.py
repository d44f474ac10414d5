"""A step says how one segment is to be searched: which rows, by which method, with which knobs.

An argument named `step` is the address of the bytes that `pack` returns.
"""

import struct
from typing import Final, NamedTuple

from mypy_extensions import i64

from swdb_native import kernels as c

# These are the methods. The first two are exact.
SCAN: Final = 0  # Score every row.
BOUND: Final = 1  # Add up whole impact lists, and score the rows that might win.
ACCUMULATE: Final = 2  # Add up their heaviest postings, and score the rows that are likely to win.
TRAVERSE: Final = 3  # Run SeismicWave.

# A step is the segment, the bitmap and the method, followed by the knobs in their order.
_STEP: Final = struct.Struct("7q8d")
STEP_BYTES: Final = 120


class Knobs(NamedTuple):
    """The settings of a search. `swdb.SearchParams` explains those that a user can set."""

    query_cut: int = 1
    n_knn: int = 0
    # Expansion runs this many times, each time from the hits that the last one added.
    hops: int = 1
    ordered: bool = True
    # A filter that has nothing to do with the query refuses at most this many good rows for each
    # one that it allows. If it refuses more, the hits lie deeper in the lists than was planned.
    refusals: float = 0.0
    heap_factor: float = 0.0
    list_factor: float = 0.0
    sketch_factor: float = 0.0
    # Accumulation skips the lightest postings of each list. What they could add to a score has a
    # Euclidean norm of this share of the k-th score.
    cut_factor: float = 0.0
    # Its candidates are the rows whose sum is at least this share of the k-th sum.
    estimate_factor: float = 0.0
    # It hands over to exact search if the norm of what pruning took from the query's lists is more
    # than this share of the k-th score.
    pruned_factor: float = 0.0
    # This is the expected k-th score, divided by the norm of the most that each list can add.
    kth_ratio: float = 0.0


def pack(segment: int, allowed: int, method: int, knobs: Knobs) -> bytes:
    """Returns a step. `segment` and `allowed` are addresses, which the caller must keep valid."""
    return _STEP.pack(segment, allowed, method, *knobs)


def segment(step: i64) -> i64:
    return c.s64(step, 0)


def allowed(step: i64) -> i64:
    """Returns the address of the bitmap of the rows that may be hits, or 0 if all may."""
    return c.s64(step, 1)


def method(step: i64) -> i64:
    return c.s64(step, 2)


def query_cut(step: i64) -> i64:
    return c.s64(step, 3)


def n_knn(step: i64) -> i64:
    return c.s64(step, 4)


def hops(step: i64) -> i64:
    return c.s64(step, 5)


def ordered(step: i64) -> bool:
    return c.s64(step, 6) != 0


def refusals(step: i64) -> float:
    return c.f64(step, 7)


def heap_factor(step: i64) -> float:
    return c.f64(step, 8)


def list_factor(step: i64) -> float:
    return c.f64(step, 9)


def sketch_factor(step: i64) -> float:
    return c.f64(step, 10)


def cut_factor(step: i64) -> float:
    return c.f64(step, 11)


def estimate_factor(step: i64) -> float:
    return c.f64(step, 12)


def pruned_factor(step: i64) -> float:
    return c.f64(step, 13)


def kth_ratio(step: i64) -> float:
    return c.f64(step, 14)
