"""The curves that calibration stores in a segment's head, and how an effort is read off them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Final, NamedTuple, TypeAlias

# A curve has a pair for each effort level of a method: the share of the hits lost, and the cost.
Curve: TypeAlias = tuple[tuple[float, float], ...]

# A k that is within this share of the way to the next measured k uses the lower one alone. A method
# that falls short at the next k is then not ruled out too early.
_NEAR_SHARE: Final = 0.15


class Curves(NamedTuple):
    """What calibration measured at one k. `Knobs` explains `kth_ratio`."""

    k: int
    kth_ratio: float
    accumulation: Curve
    traversal: Curve


def effort_for(curve: Curve, loss: float) -> tuple[float, float] | None:
    """Returns the least effort that loses at most `loss`, and its cost, or None if none does."""
    for level, (lost, cost) in enumerate(curve):
        if lost <= loss:
            if not level:
                return 0.0, cost
            lost_before, cost_before = curve[level - 1]
            share = math.log(lost_before / loss) / math.log(lost_before / lost)
            return level - 1 + share, cost_before + share * (cost - cost_before)
    return None


def cost_at(curve: Curve, effort: float) -> float:
    """Returns the cost of an effort, or of the nearest one that the curve has."""
    level = min(int(effort), len(curve) - 2)
    share = min(1.0, effort - level)
    return (1 - share) * curve[level][1] + share * curve[level + 1][1]


def around(table: Sequence[Curves], k: float) -> list[tuple[Curves, float]]:
    """Returns the curves on either side of k, or else the nearest, each with its weight."""
    for low, high in pairwise(table):
        if low.k <= k < high.k:
            share = math.log(k / low.k) / math.log(high.k / low.k)
            return [(low, 1.0)] if share < _NEAR_SHARE else [(low, 1 - share), (high, share)]
    return [(table[0] if k < table[0].k else table[-1], 1.0)]
