"""A fixed rotation that behaves like a random one, and spreads any vector over all its values.

The vector is padded with zeros to a multiple of 64 values. Each round flips the signs of about half
of them, applies the Walsh-Hadamard transform to each run of 64, and then deals them out again so
that the next round mixes values from different runs. Stored codes depend on every detail here.
"""

from typing import Final, final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base.memory import Scratch

_RUN: Final = 64
_ROUNDS: Final = 4
_MULTIPLIER: Final = 0x2545F4914F6CDD1D


def padded(size: i64) -> i64:
    return (size + _RUN - 1) & -_RUN


@final
class Rotation:
    """Call `reserve` once, and then `clear`, `add` and `rotate` for each vector."""

    def __init__(self) -> None:
        self.memory = Scratch()
        self.size: i64 = 0
        self.width: i64 = 0  # This is the padded size.
        self.values: i64 = 0  # This has an f64 for each place of the width.
        self.spare: i64 = 0
        self.signs: i64 = 0  # For each round, this has the f64 by which each value is multiplied.

    def reserve(self, size: i64) -> None:
        if size == self.size:
            return
        width = padded(size)
        self.values = self.memory.reserve(8 * width * (2 + _ROUNDS))
        self.spare, self.signs = self.values + 8 * width, self.values + 16 * width
        self.size, self.width = size, width
        for i in range(width * _ROUNDS):
            word = c.left((i + 1) * _MULTIPLIER, 0)
            word = c.left((word ^ c.right(word, 29)) * _MULTIPLIER, 0)
            # The transform of 64 values makes a vector eight times as long.
            c.put_f64(self.signs, i, -0.125 if word < 0 else 0.125)

    def clear(self) -> None:
        c.fill(self.values, 0, 8 * self.width)

    def add(self, vector: i64, factor: float) -> None:
        """Adds a multiple of a vector of f32 to the values."""
        values = self.values
        for i in range(self.size):
            c.put_f64(values, i, c.f64(values, i) + factor * c.f32(vector, i))

    def rotate(self) -> None:
        values, spare, width = self.values, self.spare, self.width
        runs = c.quotient(width, _RUN)
        for turn in range(i64(_ROUNDS)):
            signs = self.signs + 8 * width * turn
            for i in range(width):
                c.put_f64(spare, i, c.f64(values, i) * c.f64(signs, i))
            _butterflies(spare, width, 1)
            _butterflies(spare, width, 4)
            _butterflies(spare, width, 16)
            for run in range(runs):
                for i in range(i64(_RUN)):
                    c.put_f64(values, i * runs + run, c.f64(spare, _RUN * run + i))


def _butterflies(values: i64, width: i64, gap: i64) -> None:
    """Takes two steps of the transform, on each four values that lie `gap` apart."""
    first: i64 = 0
    while first < width:
        for i in range(first, first + gap):
            one, two = c.f64(values, i), c.f64(values, i + gap)
            three, four = c.f64(values, i + 2 * gap), c.f64(values, i + 3 * gap)
            c.put_f64(values, i, (one + two) + (three + four))
            c.put_f64(values, i + gap, (one - two) + (three - four))
            c.put_f64(values, i + 2 * gap, (one + two) - (three + four))
            c.put_f64(values, i + 3 * gap, (one - two) - (three - four))
        first += 4 * gap
