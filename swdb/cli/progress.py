"""Shows progress on standard error, as a bar on a terminal and as occasional lines elsewhere."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Final, Protocol

from swdb.cli.output import say

# This is often enough to show that a job is alive, and seldom enough to keep its log short.
SECONDS_PER_LINE: Final = 10.0


class Report(Protocol):
    def __call__(self, share: float | None, count: int = 0) -> None:
        """Takes the share of the work that is done, if known, and the number of items done."""


@contextmanager
def progress(label: str, unit: str = "") -> Iterator[Report]:
    """Yields a function for reporting progress. If there is a unit, the rate is shown too."""
    started = last_line = time.monotonic()

    def status(share: float | None, count: int) -> str:
        parts = [f"{count:,} {unit}" if share is None else f"{share:.0%}"]
        if (seconds := time.monotonic() - started) > 0:
            if count:
                parts.append(f"{count / seconds:,.0f} {unit}/s")
            if share:
                parts.append(f"{timedelta(seconds=round(seconds * (1 - share) / share))} left")
        return ", ".join(parts)

    def log(share: float | None, count: int = 0) -> None:
        nonlocal last_line
        if time.monotonic() - last_line >= SECONDS_PER_LINE:
            last_line = time.monotonic()
            say(f"{label}: {status(share, count)}")

    if sys.stderr is None or not sys.stderr.isatty():
        yield log
        return

    from rich.console import Console
    from rich.progress import BarColumn, Progress, SpinnerColumn

    with Progress(
        SpinnerColumn("line"),
        "{task.description}",
        BarColumn(),
        "{task.fields[status]}",
        console=Console(stderr=True),
        refresh_per_second=4,
        transient=True,
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task(label, total=1, status="")
        yield lambda share, count=0: bar.update(task, completed=share, status=status(share, count))
