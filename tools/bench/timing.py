"""Times calls. A call is prepared beforehand, so that only the system's own work is timed."""

import statistics
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

Call: TypeAlias = Callable[[], Any]


def seconds_of(call: Call) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def cpu_seconds_of(call: Call) -> float:
    """Returns the processor time of all threads, which other work on the machine disturbs less."""
    start = time.process_time()
    call()
    return time.process_time() - start


def timed_answers(calls: Sequence[Call]) -> tuple[float, list[Any]]:
    """Returns the mean seconds per call, and what each call returned."""
    start = time.perf_counter()
    answers = [call() for call in calls]
    return (time.perf_counter() - start) / len(calls), answers


def mean_seconds(calls: Sequence[Call]) -> float:
    start = time.perf_counter()
    for call in calls:
        call()
    return (time.perf_counter() - start) / len(calls)


def interleaved(contenders: Sequence[Sequence[Call]], passes: int) -> list[float]:
    """Returns each contender's mean seconds per call, as the median of its passes."""
    return in_turns([partial(mean_seconds, calls) for calls in contenders], passes)


def in_turns(timers: Sequence[Callable[[], float]], passes: int) -> list[float]:
    """Returns the median of the seconds that each timer reports.

    The timers take turns, so a noisy minute costs them all alike. It also means that each one finds
    the processor's caches filled by another, and not by its own last pass.
    """
    rounds = [[timer() for timer in timers] for _ in range(passes)]
    return [statistics.median(times) for times in zip(*rounds, strict=True)]
