"""The search benchmark's tables."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

from tools.bench.report import megabytes, micros, options, print_table, ratio
from tools.bench.search.sweep import Point
from tools.bench.systems.catalog import PEERS

# A system and its target recall, which is None for a search with no options.
Cell: TypeAlias = tuple[str, float | None]
Results: TypeAlias = Mapping[Cell, Point]

NOT_REACHED = "not reached"
SHORT_MARK = "†"
SHORT_NOTE = f"{SHORT_MARK} Reached the target on the tuning half, but not on the held-out half."


def print_target(title: str, names: Sequence[str], target: float, results: Results) -> None:
    points = {name: results[name, target] for name in names if (name, target) in results}
    peers = {name: point.seconds for name, point in points.items() if name in PEERS}
    baselines = (min(peers.values(), default=None), peers.get("seismic"))

    def row(name: str) -> list[str]:
        if name not in points:
            return [name, NOT_REACHED]
        point, build = points[name], points[name].index.build
        leads = [ratio(b, point.seconds) if b and name not in PEERS else "" for b in baselines]
        costs = [megabytes(build.size_bytes), f"{build.seconds:,.1f}"]
        settings = [options(point.setting), options(build.settings)]
        return [name, micros(point.seconds), _recall(point, target), *leads, *costs, *settings]

    columns = ["system", "µs", "recall", "fastest peer ÷ this", "seismic ÷ this"]
    columns += ["MB", "build s", "search setting", "build setting"]
    note = SHORT_NOTE if any(point.recall < target for point in points.values()) else ""
    print_table(f"{title}: {target * 100:g}% recall", columns, map(row, names), note)


def print_no_options(title: str, results: Results) -> None:
    rows = [
        [name, micros(point.seconds), f"{point.recall:.2%}"]
        for (name, target), point in results.items()
        if target is None
    ]
    if rows:
        print_table(f"{title}: search with no options", ["system", "µs", "recall"], rows)


def print_ablation(
    title: str, arms: Sequence[str], targets: Sequence[float], results: Results
) -> None:
    def cell(arm: str, target: float) -> str:
        point = results.get((arm, target))
        return f"{micros(point.seconds)} ({_recall(point, target)})" if point else NOT_REACHED

    rows = [[f"{target:.0%}", *(cell(arm, target) for arm in arms)] for target in targets]
    print_table(title, ["recall", *arms], rows, f"µs, and the recall measured. {SHORT_NOTE}")


def _recall(point: Point, target: float) -> str:
    return f"{point.recall:.2%}{SHORT_MARK if point.recall < target else ''}"
