"""A fingerprint tells an encoder by what it does: it holds the vectors of a few short texts.

A hash of a model's files would change whenever they were saved again, and would miss a change in
the library that runs them. A hash of the vectors would change with the processor's rounding. So
the weights themselves are kept, and are compared within a tolerance. The texts are kept with them,
which lets a later release choose other texts and still check an old fingerprint.
"""

from __future__ import annotations

import heapq
import math
from collections.abc import Sequence
from typing import Any, Final, NamedTuple, TypeAlias

import msgpack

Vector: TypeAlias = dict[Any, float]

# A sample keeps this many terms. More would catch little else, and every collection stores them.
KEPT_TERMS: Final = 32
# Where a vector is cut to its heaviest terms, rounding decides which of two almost equal weights
# stays. A term may therefore come or go if its weight is within this share of the lightest one.
_NEAR_THE_CUT: Final = 0.05


class Sample(NamedTuple):
    """A text, and the heaviest terms of the vector that the encoder gave it."""

    text: str
    is_query: bool
    vector: Vector


class Fingerprint(NamedTuple):
    identity: str
    samples: list[Sample]

    def to_bytes(self) -> bytes:
        packed: bytes = msgpack.packb(self, use_single_float=True)
        return packed

    @classmethod
    def from_bytes(cls, data: bytes) -> Fingerprint:
        """Raises `ValueError` if the bytes are not a fingerprint."""
        try:
            identity, listed = msgpack.unpackb(data, strict_map_key=False)
            samples = [
                Sample(str(text), bool(is_query), {t: float(w) for t, w in vector.items()})
                for text, is_query, vector in listed
            ]
        except (TypeError, AttributeError, msgpack.UnpackException) as error:
            raise ValueError(error) from None
        return cls(identity, samples)


def sample_of(text: str, is_query: bool, vector: Vector) -> Sample:
    return Sample(text, is_query, heaviest(vector, KEPT_TERMS))


def heaviest(vector: Vector, count: int) -> Vector:
    """Returns the `count` terms whose weights are farthest from zero."""
    return dict(heapq.nlargest(count, vector.items(), key=lambda item: abs(item[1])))


def distance(samples: Sequence[Sample], vectors: Sequence[Vector], most_terms: int | None) -> float:
    """Returns the length of the change from the samples to the vectors, as a share of their own.

    Queries and documents are measured apart, and the larger share counts, because a model may have
    separate weights for each, on different scales. `most_terms` is as in `Encoder`.
    """
    shares = [0.0]
    for is_query in (False, True):
        pairs = [
            pair
            for sample, vector in zip(samples, vectors, strict=True)
            if sample.is_query == is_query
            for pair in _paired_weights(sample.vector, vector, most_terms)
        ]
        if pairs:
            old, new = zip(*pairs, strict=True)
            shares.append(math.dist(old, new) / max(math.hypot(*old), math.hypot(*new)))
    return max(shares)


def _paired_weights(old: Vector, new: Vector, most_terms: int | None) -> list[tuple[float, float]]:
    """Lists the old and new weight of each heavy term, except those that only crossed a cut."""
    old_cut = new_cut = 0.0
    # Where weights are all alike, every term is near the cut, but rounding does not replace most.
    if 2 * len(old.keys() & new.keys()) >= len(old):
        old_cut = _cut(old, min(KEPT_TERMS, most_terms or KEPT_TERMS))
        new_cut = _cut(new, most_terms)
    kept = [(w, new.get(t, 0.0)) for t, w in old.items() if t in new or abs(w) > new_cut]
    risen = heaviest(new, KEPT_TERMS).items()
    return kept + [(0.0, w) for t, w in risen if t not in old and abs(w) > old_cut]


def _cut(vector: Vector, most_terms: int | None) -> float:
    """Returns the weight up to which a term may be missing because the vector was full."""
    if most_terms is None or len(vector) < most_terms:
        return 0.0
    return min(map(abs, vector.values())) * (1 + _NEAR_THE_CUT)
