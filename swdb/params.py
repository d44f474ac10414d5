"""The paper's knobs, for those who want to set them by hand."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np

from swdb.errors import InputError, brief

_LARGEST = 2**31 - 1


@dataclass(frozen=True, slots=True)
class BuildParams:
    """How a collection's segments are built. What is left as None is chosen for each segment.

    Attributes:
        list_size: λ, the most postings that a term's list keeps.
        block_size: λ/β, the mean number of postings in a block.
        summary_energy: α, the share of their mass that a list's summaries keep.
        knn: κ, the neighbours of each row in the graph. Zero builds no graph.
        wave_rows: the number of rows from which a merge makes a wave segment.
        buffer_rows: the number of rows from which a write makes a flat segment.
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
    """How wave segments are searched, in place of `recall`. What is left as None has a default.

    The three factors compare an estimate with the k-th best so far. Lower ones skip less, and zero
    skips nothing.

    Attributes:
        query_cut: how many of the query's heaviest terms have their lists traversed.
        heap_factor: a block is skipped if its summary scores under this factor.
        n_knn: how many neighbours of each hit expansion looks at. Zero turns it off.
        ordered: whether blocks are visited best first, or as they are stored.
        list_factor: the rest of a list is skipped once its postings add less than this factor.
            By default it follows `heap_factor`, but traversal with a `query_cut` skips nothing so.
        sketch_factor: a row is not scored if its sketch scores under this factor. By default, it
            follows `heap_factor`.
        accumulate: whether to add up the heads of the query's lists, instead of traversing blocks.
            A row is then scored if its sum comes within `heap_factor`. A segment that has no room
            for blocks is always searched so.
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
    """A checked whole number. With no `highest`, one past any real size is taken as that size."""
    if isinstance(value, Integral) and not isinstance(value, bool):
        number = int(value)
        if lowest <= number <= (math.inf if highest is None else highest):
            return min(number, _LARGEST)
    bounds = f"of at least {lowest}" if highest is None else f"from {lowest} to {highest:,}"
    raise InputError(f"{name} must be a whole number {bounds}, not {brief(value)}")


def number(name: str, value: object, highest: float) -> float:
    """A checked number from 0 to `highest`."""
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
