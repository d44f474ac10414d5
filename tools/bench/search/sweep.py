"""Sweeps a system's settings, and interpolates its latency at an exact recall."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from tools.bench.systems.base import Index, Series, Setting

# Everything that a system may be swept over: each series, with the index that it applies to.
Grid: TypeAlias = Sequence[tuple[Index, Series]]


@dataclass(frozen=True)
class Point:
    """A setting's recall and mean seconds per query, on some set of queries."""

    index: Index
    setting: Setting
    recall: float
    seconds: float


@dataclass(frozen=True)
class Bracket:
    """The neighbouring settings of a series whose recalls lie on either side of a target.

    There is only one point if the first setting of the series already reaches the target.
    """

    target: float
    points: Sequence[Point]

    @property
    def seconds(self) -> float:
        """The latency at exactly the target, or an upper bound on it if there is only one point.

        The interpolation is linear, so a user could reach this latency and recall by giving each
        query one of the two settings at random.
        """
        if len(self.points) == 1:
            return self.points[0].seconds
        below, above = self.points
        share = (self.target - below.recall) / (above.recall - below.recall)
        return below.seconds + share * (above.seconds - below.seconds)


def bracket(
    point_at: Callable[[int], Point], length: int, target: float, start: int = 0
) -> Bracket | None:
    """Walks along a series from `start` to where it crosses the target, if it ever does."""
    place = start
    while place < length and point_at(place).recall < target:
        place += 1
    if place == length:
        return None
    while place > 0 and point_at(place - 1).recall >= target:
        place -= 1
    return Bracket(target, [point_at(i) for i in range(max(0, place - 1), place + 1)])


def frontier(points: Iterable[Point]) -> list[Point]:
    """Returns the points that no other beats in both recall and time, fastest first."""
    kept: list[Point] = []
    for point in sorted(points, key=lambda point: (point.seconds, -point.recall)):
        if not kept or point.recall > kept[-1].recall:
            kept.append(point)
    return kept


def climb(
    grid: Grid, measure: Callable[[Index, Setting], Point], targets: Sequence[float]
) -> list[list[Point]]:
    """Measures each series from its start, for as long as it could be the fastest at a target."""
    measured: list[list[Point]] = []
    for index, series in grid:
        measured.append([])
        for setting in series:
            measured[-1].append(point := measure(index, setting))
            if not any(_could_win(point, measured, target) for target in targets):
                break
    return measured


def _could_win(last: Point, measured: Sequence[Sequence[Point]], target: float) -> bool:
    """Tells whether a setting that is slower than `last` might still reach `target` fastest."""
    rivals = (point for points in measured for point in points if point.recall >= target)
    return last.recall < target and all(rival.seconds >= last.seconds for rival in rivals)
