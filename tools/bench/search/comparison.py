"""Systems side by side: settings chosen on half of the queries, and measured on the other."""

import random
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias, TypeVar

from tools.bench.corpus import Vector
from tools.bench.recall import Truth, recall
from tools.bench.search import sweep
from tools.bench.search.sweep import Point
from tools.bench.systems.base import Index, Ladder, Setting
from tools.bench.timing import Call, interleaved, timed_answers

# The closest contenders for a target are timed again, in turns, before one is chosen.
RUNOFF_SIZE = 4
RUNOFF_PASSES = 3

Key = TypeVar("Key")
# All that a system may be swept over: its ladders, each with the index that it applies to.
Grid: TypeAlias = Sequence[tuple[Index, Ladder]]


@dataclass(frozen=True)
class Workload:
    queries: Sequence[Vector]
    truths: Sequence[Truth]
    k: int

    def halves(self) -> tuple["Workload", "Workload"]:
        """A fixed random split, since a file may group or alternate its kinds of query."""
        order = random.Random(0).sample(range(len(self.queries)), len(self.queries))
        first, second = (
            Workload([self.queries[i] for i in half], [self.truths[i] for i in half], self.k)
            for half in (order[::2], order[1::2])
        )
        return first, second

    def calls(self, index: Index, setting: Setting) -> list[Call]:
        return [index.request(query, self.k, setting) for query in self.queries]

    def measure(self, index: Index, setting: Setting) -> Point:
        seconds, answers = timed_answers(self.calls(index, setting))
        found = [index.rows(answer) for answer in answers]
        return Point(index, setting, recall(self.truths, found), seconds)


@dataclass(frozen=True)
class Tuned:
    """A system's whole sweep, and its choice for each target that it reaches."""

    points: Sequence[Point]
    choices: Mapping[float, Point]


def tune(name: str, grid: Grid, workload: Workload, targets: Sequence[float]) -> Tuned:
    points = sweep.climb(grid, workload.measure, targets)
    best = max(point.recall for point in points)
    print(f"swept {name}: {len(points)} settings, up to {best:.2%} recall", file=sys.stderr)
    finalists = {target: sweep.contenders(points, target)[:RUNOFF_SIZE] for target in targets}
    choices = {target: _runoff(close, workload) for target, close in finalists.items() if close}
    return Tuned(points, choices)


def measure_together(
    chosen: Mapping[Key, Point], workload: Workload, passes: int
) -> dict[Key, Point]:
    """The chosen settings, measured in interleaved passes. One chosen twice is timed once."""
    distinct: list[Point] = []
    for point in chosen.values():
        if point not in distinct:
            distinct.append(point)
    measured = [workload.measure(point.index, point.setting) for point in distinct]
    medians = interleaved([workload.calls(p.index, p.setting) for p in distinct], passes)
    timed = [replace(p, seconds=median) for p, median in zip(measured, medians, strict=True)]
    return {key: timed[distinct.index(point)] for key, point in chosen.items()}


def _runoff(finalists: Sequence[Point], workload: Workload) -> Point:
    if len(finalists) == 1:
        return finalists[0]
    medians = interleaved([workload.calls(p.index, p.setting) for p in finalists], RUNOFF_PASSES)
    return finalists[medians.index(min(medians))]
