"""The search benchmark's tables."""

from collections.abc import Mapping, Sequence

from tools.bench.report import megabytes, micros, options, print_table, ratio
from tools.bench.search.measuring import (
    ABLATION_ARMS,
    ABLATION_TARGETS,
    NO_OPTIONS,
    WITH_PAYLOAD,
    Cell,
    Latency,
    Results,
)
from tools.bench.systems.catalog import System

NOT_REACHED = "not reached"
BOUND = "≤ "
BOUND_NOTE = (
    "≤ marks a time that is not interpolated, because the first setting of its series is already "
    "past the target."
)


def print_results(
    title: str, systems: Sequence[System], targets: Sequence[float], results: Results
) -> None:
    for target in targets:
        found = {name: x for (name, at), x in results.latencies.items() if at == target}
        _print_target(f"{title}: {target * 100:g}% recall", systems, found)
    rows = [
        [name, micros(latency.seconds), f"{latency.recalls[0]:.2%}"]
        for (name, target), latency in results.latencies.items()
        if target == NO_OPTIONS
    ]
    if rows:
        print_table(f"{title}: search with no options", ["system", "µs", "recall"], rows)
    for name, latencies in results.ablations.items():
        _print_ablation(f"{title}: ablation of {name}, in µs", latencies)


def _print_target(title: str, systems: Sequence[System], found: Mapping[str, Latency]) -> None:
    def fastest(names: Sequence[str]) -> float | None:
        return min((found[name].seconds for name in names if name in found), default=None)

    peers = [system.name for system in systems if system.is_peer]
    ours = [system.name for system in systems if not system.is_peer]
    ours += [name for name in found if name.endswith(WITH_PAYLOAD)]
    baselines = {
        "fastest peer": fastest(peers),
        "fastest Seismic": fastest([name for name in peers if name.startswith("seismic")]),
    }

    def row(name: str) -> list[str]:
        if name not in found:
            return [name, NOT_REACHED]
        latency, build = found[name], found[name].build
        # An swdb system is compared with the release of the same name, or else with the plain one.
        release = fastest([name.replace("swdb", "release", 1)]) or fastest(["release"])
        rivals = [*baselines.values(), release if name.startswith("swdb") else None]
        leads = [ratio(x, latency.seconds) if x and name in ours else "" for x in rivals]
        recalls = " to ".join(f"{recall:.2%}" for recall in latency.recalls)
        costs = [megabytes(build.size_bytes), f"{build.seconds:,.1f}"]
        settings = [settings_cell(latency), options(build.settings)]
        return [name, time_cell(latency), recalls, *leads, *costs, *settings]

    columns = ["system", "µs", "between recalls", *(f"{x} ÷ this" for x in (*baselines, "release"))]
    columns += ["MB", "build s", "search settings", "build settings"]
    note = BOUND_NOTE if any(len(x.recalls) == 1 for x in found.values()) else ""
    print_table(title, columns, map(row, [*ours, *peers]), note)


def _print_ablation(title: str, latencies: Mapping[Cell, Latency]) -> None:
    def cell(arm: str, target: float) -> str:
        return time_cell(latencies[arm, target]) if (arm, target) in latencies else NOT_REACHED

    rows = [[f"{x:.0%}", *(cell(arm, x) for arm in ABLATION_ARMS)] for x in ABLATION_TARGETS]
    print_table(title, ["recall", *ABLATION_ARMS], rows, BOUND_NOTE)


def time_cell(latency: Latency) -> str:
    return (BOUND if len(latency.recalls) == 1 else "") + micros(latency.seconds)


def settings_cell(latency: Latency) -> str:
    """Shows both ends of a bracket as one setting, such as `query_cut=8 heap_factor=0.9..0.85`."""
    below, above = latency.settings[0], latency.settings[-1]
    return options({x: y if y == above[x] else f"{y}..{above[x]}" for x, y in below.items()})
