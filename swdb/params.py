"""Defines the parameters for building and searching an index by hand, and checks arguments."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np

from swdb.errors import InputError, brief

_LARGEST = 2**31 - 1
# Each precision changes a weight by at most this share of its vector's largest weight.
WEIGHT_ERRORS = {"float32": 0.0, "float16": 0.0005, "int8": 0.005}


@dataclass(frozen=True, slots=True)
class BuildParams:
    """Settings for building a collection's index. swdb chooses any that you leave as None.

    A collection is stored in pieces called segments, and each has its own index. A small segment is
    a buffer, which has no index. A larger one is flat, and is searched exactly. The largest are
    wave segments, which list the records that have each term, and link each record to its nearest
    neighbours. If you set `list_size`, `block_size` or `summary_energy`, or give a large budget,
    they also group the heaviest records of each list into blocks of similar records. The Greek
    letters are those of the SeismicWave paper.

    Attributes:
        list_size: The largest number of records that one term's blocks hold in all (λ).
        block_size: The mean number of records in a block (λ/β).
        summary_energy: The share of their total weight that the summaries of a list's blocks keep
            (α).
        knn: The number of nearest neighbours that are stored for each record (κ). With 0, no graph
            of neighbours is built.
        wave_rows: A merge builds a wave segment if it has at least this many records.
        buffer_rows: A write turns a buffer into a flat segment at this many records.
    """

    list_size: int | None = None
    block_size: int | None = None
    summary_energy: float | None = None
    knn: int | None = None
    wave_rows: int | None = None
    buffer_rows: int | None = None

    def __post_init__(self) -> None:
        for name in ("list_size", "block_size", "wave_rows", "buffer_rows"):
            _settle_count(self, name, 1, None)
        _settle_count(self, "knn", 0, 256)
        _settle_factor(self, "summary_energy", 1.0)


@dataclass(frozen=True, slots=True)
class SearchParams:
    """Settings for an approximate search, which you can pass instead of `recall`.

    Any that you leave as None has a default. `BuildParams` explains lists, blocks and segments.
    Each of the three factors is multiplied by the k-th best score so far, to give a threshold. A
    lower factor skips less work, and 0 skips nothing.

    A segment has no blocks by default, and is then always searched by accumulation, which adds up
    the heaviest weights in the query's lists. There, `ordered` has no effect, and `heap_factor`
    sets how thorough the search is.

    Attributes:
        query_cut: Only the lists of this many of the query's heaviest terms are read.
        heap_factor: A block is skipped if the score of its summary is below this threshold.
        n_knn: How many stored neighbours of each hit are also tried. With 0, none is tried.
        ordered: If True, the most promising blocks are visited first. If False, blocks are visited
            in the order in which they are stored.
        list_factor: The rest of a list is skipped once its term adds less than this threshold to a
            score. The default follows `heap_factor`, except that a traversal with a `query_cut`
            skips nothing in this way.
        sketch_factor: A record is not scored if a quick estimate of its score is below this
            threshold. The default follows `heap_factor`.
        accumulate: If True, the search uses accumulation even if the segment has blocks. It then
            considers each record whose sum reaches `heap_factor` times the k-th best sum.
    """

    query_cut: int | None = None
    heap_factor: float | None = None
    n_knn: int | None = None
    ordered: bool | None = None
    list_factor: float | None = None
    sketch_factor: float | None = None
    accumulate: bool | None = None

    def __post_init__(self) -> None:
        _settle_count(self, "query_cut", 1, None)
        _settle_count(self, "n_knn", 0, None)
        _settle_factor(self, "heap_factor", 10.0)
        _settle_factor(self, "list_factor", 10.0)
        _settle_factor(self, "sketch_factor", 1.0)
        for name in ("ordered", "accumulate"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, flag(name, value))


def count(name: str, value: object, lowest: int, highest: int | None = None) -> int:
    """Checks a whole number and returns it. One above 2**31 - 1 is returned as that limit."""
    if isinstance(value, Integral) and not isinstance(value, bool):
        number = int(value)
        if lowest <= number <= (math.inf if highest is None else highest):
            return min(number, _LARGEST)
    bounds = f"of at least {lowest}" if highest is None else f"from {lowest} to {highest:,}"
    raise InputError(f"{name} must be a whole number {bounds}, not {brief(value)}")


def number(name: str, value: object, highest: float) -> float:
    """Checks that the value is a number from 0 to `highest`, and returns it as a float."""
    if isinstance(value, Real) and not isinstance(value, bool) and value <= highest:
        try:
            checked = float(value)
        except OverflowError:
            checked = math.nan if value < 0 else math.inf
        if checked >= 0:
            return checked
    raise InputError(f"{name} must be a number from 0 to {highest:g}, not {brief(value)}")


def flag(name: str, value: object) -> bool:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    raise InputError(f"{name} must be True or False, not {brief(value)}")


def choice(name: str, value: object, options: tuple[str, ...]) -> str:
    if isinstance(value, str) and value in options:
        return options[options.index(value)]
    raise InputError(f"{name} must be {' or '.join(map(repr, options))}, not {brief(value)}")


def _settle_count(params: object, name: str, lowest: int, highest: int | None) -> None:
    if (value := getattr(params, name)) is not None:
        object.__setattr__(params, name, count(name, value, lowest, highest))


def _settle_factor(params: object, name: str, highest: float) -> None:
    if (value := getattr(params, name)) is not None:
        object.__setattr__(params, name, number(name, value, highest))
