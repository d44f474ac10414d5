"""Finding a system's fastest setting at each recall."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from tools.bench.systems.base import Index, Ladder, Setting

# A setting should miss this much less than its target allows (95.25% for 95%), because the
# fastest of many that just pass on some queries tends to fall just short on others.
MARGIN = 0.05
# Single passes are noisy: settings within this factor of the fastest may really be faster.
NOISE = 1.4


@dataclass(frozen=True)
class Point:
    """A setting's recall and mean seconds a query, on some set of queries."""

    index: Index
    setting: Setting
    recall: float
    seconds: float


def with_margin(target: float) -> float:
    return target + MARGIN * (1 - target)


def contenders(points: Sequence[Point], target: float) -> list[Point]:
    """The fastest point that reaches `target` and those that nearly tie with it, fastest first.

    The margin is waived when no point has it, so that it never turns a target into a miss.
    """
    reaching = [point for point in points if point.recall >= with_margin(target)]
    reaching = reaching or [point for point in points if point.recall >= target]
    reaching.sort(key=lambda point: point.seconds)
    return [point for point in reaching if point.seconds <= reaching[0].seconds * NOISE]


def frontier(points: Iterable[Point]) -> list[Point]:
    """The points that no other beats in both recall and time, fastest first."""
    kept: list[Point] = []
    for point in sorted(points, key=lambda point: (point.seconds, -point.recall)):
        if not kept or point.recall > kept[-1].recall:
            kept.append(point)
    return kept


def climb(
    ladders: Iterable[tuple[Index, Ladder]],
    measure: Callable[[Index, Setting], Point],
    targets: Sequence[float],
) -> list[Point]:
    """Measures each ladder from its foot, for as long as a higher rung could win a target."""
    points: list[Point] = []
    for index, ladder in ladders:
        for setting in ladder:
            points.append(measure(index, setting))
            if not any(_could_win(points[-1], points, target) for target in targets):
                break
    return points


def _could_win(rung: Point, points: Sequence[Point], target: float) -> bool:
    """Whether a setting slower than `rung` might yet be the fastest to reach `target`."""
    needed = with_margin(target)
    beaten = any(point.recall >= needed and point.seconds < rung.seconds for point in points)
    return rung.recall < needed and not beaten
