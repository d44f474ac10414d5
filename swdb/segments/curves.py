"""What calibration stores in a segment's head, and how an effort is read off it. Pure functions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple, TypeAlias

# For each rung of a method's ladder: the share of the hits that it loses, and its cost.
Curve: TypeAlias = tuple[tuple[float, float], ...]


class Anchor(NamedTuple):
    """The curves at one k."""

    k: int
    reach: float
    accumulation: Curve
    traversal: Curve


def effort_for(curve: Curve, loss: float) -> tuple[float, float] | None:
    """The least effort that loses no more than this, and its cost, or None if none does."""
    for rung, (lost, cost) in enumerate(curve):
        if lost <= loss:
            if not rung:
                return 0.0, cost
            lost_before, cost_before = curve[rung - 1]
            share = math.log(lost_before / loss) / math.log(lost_before / lost)
            return rung - 1 + share, cost_before + share * (cost - cost_before)
    return None


def around(table: Sequence[Anchor], k: float) -> list[tuple[Anchor, float]]:
    """The anchors on either side of k, or the nearest, each with its weight."""
    for low, high in pairwise(table):
        if low.k <= k < high.k:
            share = math.log(k / low.k) / math.log(high.k / low.k)
            # Just past an anchor, the next one's limits should not yet rule a method out.
            return [(low, 1.0)] if share < 0.15 else [(low, 1 - share), (high, share)]
    return [(table[0] if k < table[0].k else table[-1], 1.0)]
