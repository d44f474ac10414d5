"""Progress on standard error: a bar on a terminal, and an occasional line anywhere else."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Final

from swdb.cli.output import say

# Often enough to show that a logged job is alive, and seldom enough to keep the log short.
SECONDS_A_LINE: Final = 10.0


@contextmanager
def progress(label: str, total: int = 1, unit: str = "") -> Iterator[Callable[[float], None]]:
    """Gives a function to call with how much of `total` is done. With a unit, a rate is shown."""
    started = last_line = time.monotonic()

    def status(done: float) -> str:
        parts = [f"{done / max(total, 1):.0%}"]
        if done > 0 and (seconds := time.monotonic() - started) > 0:
            if unit:
                parts.append(f"{done / seconds:,.0f} {unit}/s")
            parts.append(f"{timedelta(seconds=round(seconds * (total - done) / done))} left")
        return ", ".join(parts)

    def log(done: float) -> None:
        nonlocal last_line
        if time.monotonic() - last_line >= SECONDS_A_LINE:
            last_line = time.monotonic()
            say(f"{label}: {status(done)}")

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
        task = bar.add_task(label, total=total, status=status(0))
        yield lambda done: bar.update(task, completed=done, status=status(done))
