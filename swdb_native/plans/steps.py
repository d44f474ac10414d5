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
SKIP: Final = 4  # No row has a term, so only a dense search has work to do.

# A query is like the tuned ones if its k-th score is within these shares of the expected one.
_LEAST_LIKE: Final = 0.7
_MOST_LIKE: Final = 1.6

# A step is the segment, the bitmap, the method and the number of the segment's first row, followed
# by the knobs in their order.
_STEP: Final = struct.Struct("10q10d")
STEP_BYTES: Final = 160


class Knobs(NamedTuple):
    """The settings of a search. `swdb.SearchParams` explains those that a user can set."""

    query_cut: int = 1
    n_knn: int = 0
    ordered: bool = True
    # Accumulation lists the rows whose sum is at least `sum_factor` times that of this rank.
    listed: int = 0
    # A query whose lists have no more postings than this is searched exactly, which is faster.
    exact_postings: int = 0
    # Whether the knobs were fitted to the app's queries, and so suit only queries like those.
    is_tuned: bool = False
    # A filter that has nothing to do with the query refuses at most this many good rows for each
    # one that it allows. If it refuses more, the hits lie too deep in the lists for traversal.
    refusals: float = 0.0
    heap_factor: float = 0.0
    list_factor: float = 0.0
    sketch_factor: float = 0.0
    # A row is also scored if its estimate is within this many standard errors of the k-th score.
    sketch_errors: float = 0.0
    # Accumulation skips the lightest postings of each list. What they could add to a score has a
    # Euclidean norm of this share of the k-th score.
    cut_factor: float = 0.0
    sum_factor: float = 0.0
    # It tries the listed rows until its doubt is at most this. With 0, it tries them all.
    doubt: float = 0.0
    # This takes the place of `doubt` for a query that is unlike the tuned ones.
    untuned_doubt: float = 0.0
    # This is the expected k-th score, divided by the norm of the most that each list can add.
    kth_ratio: float = 0.0


def pack(segment: int, allowed: int, method: int, knobs: Knobs) -> bytes:
    """Returns a step. `segment` and `allowed` are addresses, which the caller must keep valid."""
    return _STEP.pack(segment, allowed, method, 0, *knobs)


def segment(step: i64) -> i64:
    return c.s64(step, 0)


def allowed(step: i64) -> i64:
    """Returns the address of the bitmap of the rows that may be hits, or 0 if all may."""
    return c.s64(step, 1)


def method(step: i64) -> i64:
    return c.s64(step, 2)


def first_number(step: i64) -> i64:
    """Returns the number that the plan gives to the segment's first row."""
    return c.s64(step, 3)


def set_first_number(step: i64, number: i64) -> None:
    c.put_s64(step, 3, number)


def query_cut(step: i64) -> i64:
    return c.s64(step, 4)


def n_knn(step: i64) -> i64:
    return c.s64(step, 5)


def ordered(step: i64) -> bool:
    return c.s64(step, 6) != 0


def listed(step: i64) -> i64:
    return c.s64(step, 7)


def exact_postings(step: i64) -> i64:
    return c.s64(step, 8)


def is_tuned(step: i64) -> bool:
    return c.s64(step, 9) != 0


def is_like_tuned(step: i64, norm: float, kth: float) -> bool:
    """Takes the norm of the most that each of a query's lists can add, and its k-th score."""
    expected = norm * kth_ratio(step)
    return _LEAST_LIKE * expected <= kth and kth <= _MOST_LIKE * expected


def refusals(step: i64) -> float:
    return c.f64(step, 10)


def heap_factor(step: i64) -> float:
    return c.f64(step, 11)


def list_factor(step: i64) -> float:
    return c.f64(step, 12)


def sketch_factor(step: i64) -> float:
    return c.f64(step, 13)


def sketch_errors(step: i64) -> float:
    return c.f64(step, 14)


def cut_factor(step: i64) -> float:
    return c.f64(step, 15)


def sum_factor(step: i64) -> float:
    return c.f64(step, 16)


def doubt(step: i64) -> float:
    return c.f64(step, 17)


def untuned_doubt(step: i64) -> float:
    return c.f64(step, 18)


def kth_ratio(step: i64) -> float:
    return c.f64(step, 19)
