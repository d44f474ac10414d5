"""Chooses each system's settings on half of the queries, and measures them on the other half."""

import random
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import TypeVar

from tools.bench.corpus import Vector
from tools.bench.recall import Truth, recall
from tools.bench.search import sweep
from tools.bench.search.sweep import Bracket, Grid, Point
from tools.bench.systems.base import Index, Setting
from tools.bench.timing import in_turns

# A single pass is noisy, so a series within this factor of the fastest may really be faster.
NOISE = 1.4
# That many of the closest series are timed again, in turns, before one is chosen.
RUNOFF_SIZE = 4
RUNOFF_PASSES = 3

Key = TypeVar("Key")


@dataclass(frozen=True)
class Workload:
    queries: Sequence[Vector]
    truths: Sequence[Truth]
    k: int

    def halves(self) -> tuple["Workload", "Workload"]:
        """Splits at random with a fixed seed, since a file may group its kinds of query."""
        order = random.Random(0).sample(range(len(self.queries)), len(self.queries))
        first, second = (
            Workload([self.queries[i] for i in half], [self.truths[i] for i in half], self.k)
            for half in (order[::2], order[1::2])
        )
        return first, second

    def measure(self, index: Index, setting: Setting) -> Point:
        seconds, found = index.answer(self.queries, self.k, setting)
        return Point(index, setting, recall(self.truths, found), seconds)

    def retime(self, points: Sequence[Point], passes: int) -> list[Point]:
        """Times the points again, in interleaved passes. One that is listed twice is timed once."""
        keys = [(point.index, point.setting) for point in points]
        distinct = [key for place, key in enumerate(keys) if keys.index(key) == place]
        timers = [partial(index.time, self.queries, self.k, setting) for index, setting in distinct]
        medians = in_turns(timers, passes)
        pairs = zip(points, keys, strict=True)
        return [replace(point, seconds=medians[distinct.index(key)]) for point, key in pairs]

    def retime_brackets(self, brackets: Mapping[Key, Bracket], passes: int) -> dict[Key, Bracket]:
        timed = iter(self.retime([p for x in brackets.values() for p in x.points], passes))
        return {
            key: replace(old, points=[next(timed) for _ in old.points])
            for key, old in brackets.items()
        }


@dataclass(frozen=True)
class Tuned:
    """All of a system's points on the tuning half, and its brackets on the held-out half."""

    points: Sequence[Point]
    brackets: Mapping[float, Bracket]


def tune(name: str, grid: Grid, workload: Workload, targets: Sequence[float]) -> Tuned:
    """Finds the fastest series for each target, and the place where it crosses the target.

    The tuning half chooses the series. Recall is then measured on the held-out half, so that the
    bracket holds for the very queries that are reported. A target that is out of reach is left out.
    """
    tuning, held_out = workload.halves()
    measured = sweep.climb(grid, tuning.measure, targets)
    points = [point for series in measured for point in series]
    best = max(point.recall for point in points)
    print(f"swept {name}: {len(points)} settings, up to {best:.2%} recall", file=sys.stderr)

    @cache
    def held_out_point(number: int, place: int) -> Point:
        index, series = grid[number]
        return held_out.measure(index, series[place])

    brackets = {}
    for target in targets:
        for number in _fastest_first(measured, tuning, target):
            start = sum(point.recall < target for point in measured[number])
            length, point_at = len(grid[number][1]), partial(held_out_point, number)
            if found := sweep.bracket(point_at, length, target, min(start, length - 1)):
                brackets[target] = found
                break
    return Tuned(points, brackets)


def _fastest_first(measured: Sequence[list[Point]], tuning: Workload, target: float) -> list[int]:
    """Ranks the series. Those that fell short come last, in case the others do on other queries."""
    crossings = (sweep.bracket(points.__getitem__, len(points), target) for points in measured)
    reaching = {number: found for number, found in enumerate(crossings) if found}
    if not reaching:
        return []
    ranked = sorted(reaching, key=lambda number: reaching[number].seconds)
    limit = NOISE * reaching[ranked[0]].seconds
    close = {n: reaching[n] for n in ranked[:RUNOFF_SIZE] if reaching[n].seconds <= limit}
    if len(close) > 1:
        close = tuning.retime_brackets(close, RUNOFF_PASSES)
    winners = sorted(close, key=lambda number: close[number].seconds)
    return list(dict.fromkeys([*winners, *ranked, *range(len(measured))]))
