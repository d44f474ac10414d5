"""Plots recall against latency."""

from collections.abc import Mapping
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from tools.bench.search.measuring import Results

LOWEST_RECALL = 0.85


def save_plot(path: Path, sweeps: Mapping[str, Results], k: int) -> None:
    """Draws a panel for each query set, with a line through each system's unbeaten settings."""
    figure = Figure(figsize=(5.5 * len(sweeps), 4.2), layout="constrained")
    panels = figure.subplots(1, len(sweeps), sharey=True, squeeze=False)[0]
    for panel, (title, results) in zip(panels, sweeps.items(), strict=True):
        for name, frontier in results.frontiers.items():
            points = [point for point in frontier if point[0] >= LOWEST_RECALL]
            recalls = [recall * 100 for recall, _ in points]
            micros = [seconds * 1e6 for _, seconds in points]
            panel.plot(recalls, micros, marker="o", markersize=3, label=name)
        panel.set(title=f"{title}, tuning half", xlabel=f"recall of the top {k} (%)", yscale="log")
        panel.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        panel.yaxis.set_major_formatter(StrMethodFormatter("{x:,g}"))
        panel.yaxis.set_minor_formatter(NullFormatter())
        panel.grid(alpha=0.3)
    panels[0].set_ylabel("mean µs per query")
    panels[0].legend()
    figure.savefig(path)
