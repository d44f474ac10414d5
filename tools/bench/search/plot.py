"""Recall against latency."""

from collections.abc import Mapping
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from tools.bench.search.comparison import Tuned
from tools.bench.search.sweep import frontier

LOWEST_RECALL = 0.85


def save_plot(path: Path, sweeps: Mapping[str, Mapping[str, Tuned]], k: int) -> None:
    """A panel for each query set, with a line through each system's unbeaten settings."""
    figure = Figure(figsize=(5.5 * len(sweeps), 4.2), layout="constrained")
    panels = figure.subplots(1, len(sweeps), sharey=True, squeeze=False)[0]
    for panel, (title, systems) in zip(panels, sweeps.items(), strict=True):
        for name, tuned in systems.items():
            points = [point for point in frontier(tuned.points) if point.recall >= LOWEST_RECALL]
            recalls = [point.recall * 100 for point in points]
            micros = [point.seconds * 1e6 for point in points]
            panel.plot(recalls, micros, marker="o", markersize=3, label=name)
        panel.set(title=f"{title}, tuning half", xlabel=f"recall of the top {k} (%)", yscale="log")
        panel.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        panel.yaxis.set_major_formatter(StrMethodFormatter("{x:,g}"))
        panel.yaxis.set_minor_formatter(NullFormatter())
        panel.grid(alpha=0.3)
    panels[0].set_ylabel("mean µs a query")
    panels[0].legend()
    figure.savefig(path)
