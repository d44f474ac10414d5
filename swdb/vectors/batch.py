"""A batch holds checked vectors in compressed sparse rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Final, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

_DICTS_AT_ONCE: Final = 256


@dataclass(frozen=True)
class Batch:
    """Row i is `terms[starts[i]:starts[i + 1]]`, in any order and with no term twice.

    The arrays are C-contiguous. They may share memory with the user's, so never write to them.
    """

    starts: NDArray[np.int64]
    terms: NDArray[np.int64]  # These are the int terms, or indexes into `names`.
    weights: NDArray[np.float32]  # Every weight is finite and not zero.
    # These are the distinct string terms, or None if the terms are ints or there are none. `take`
    # and `slice` share the whole list, so some of their names may be unused.
    names: list[str] | None
    # For each row, this says whether the cast to float32 changed a weight.
    rounded: NDArray[np.bool_]

    def __len__(self) -> int:
        return len(self.starts) - 1

    def __iter__(self) -> Iterator[dict[Any, float]]:
        for start in range(0, len(self), _DICTS_AT_ONCE):
            yield from self.slice(start, start + _DICTS_AT_ONCE).dicts()

    @property
    def kind(self) -> Literal["int", "str"] | None:
        """The kind of the terms, or None when there is no term."""
        if not len(self.terms):
            return None
        return "int" if self.names is None else "str"

    def dicts(self) -> list[dict[Any, float]]:
        """Returns each row as a dict of term to weight."""
        terms, weights = self.terms.tolist(), self.weights.tolist()
        if self.names is not None:
            terms = [self.names[term] for term in terms]
        bounds = pairwise(self.starts.tolist())
        return [dict(zip(terms[a:b], weights[a:b], strict=True)) for a, b in bounds]

    def as_written(self) -> Iterator[dict[Any, float]]:
        """Yields the rows as dicts. A weight that was rounded reads as 0.1, not 0.10000000149."""
        for vector, rounded in zip(self, self.rounded.tolist(), strict=True):
            yield {x: float(str(np.float32(w))) for x, w in vector.items()} if rounded else vector

    def take(self, rows: NDArray[np.int64]) -> Batch:
        """Returns a batch of these rows, in this order."""
        firsts = self.starts[:-1][rows]
        lengths = self.starts[1:][rows] - firsts
        starts = offsets(lengths)
        places = np.repeat(firsts - starts[:-1], lengths)
        places += np.arange(len(places))
        names = self.names if len(places) else None
        return Batch(starts, self.terms[places], self.weights[places], names, self.rounded[rows])

    def slice(self, start: int, stop: int) -> Batch:
        """Returns the rows from `start` up to `stop` without copying, as slicing a list would."""
        rows = range(len(self))[start:stop]
        start, stop = rows.start, rows.start + len(rows)
        first, last = self.starts[start], self.starts[stop]
        return Batch(
            self.starts[start : stop + 1] - first,
            self.terms[first:last],
            self.weights[first:last],
            self.names if last > first else None,
            self.rounded[start:stop],
        )


def offsets(lengths: ArrayLike) -> NDArray[np.int64]:
    """Returns where each row of these lengths starts, and where the last one ends."""
    counts = np.asarray(lengths, np.int64)
    starts = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=starts[1:])
    return starts
