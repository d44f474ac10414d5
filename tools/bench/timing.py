"""Clocks. A call is prepared beforehand, so that only the system's own work is timed."""

import statistics
import time
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

Call: TypeAlias = Callable[[], Any]


def seconds_of(call: Call) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def timed_answers(calls: Sequence[Call]) -> tuple[float, list[Any]]:
    """The mean seconds a call, and what each returned."""
    start = time.perf_counter()
    answers = [call() for call in calls]
    return (time.perf_counter() - start) / len(calls), answers


def mean_seconds(calls: Sequence[Call]) -> float:
    start = time.perf_counter()
    for call in calls:
        call()
    return (time.perf_counter() - start) / len(calls)


def interleaved(contenders: Sequence[Sequence[Call]], passes: int) -> list[float]:
    """Each contender's mean seconds a call, as the median of its passes.

    The contenders take turns, so a noisy minute costs them all alike, and each finds the
    processor's caches filled by another rather than by its own last pass.
    """
    rounds = [[mean_seconds(calls) for calls in contenders] for _ in range(passes)]
    return [statistics.median(times) for times in zip(*rounds, strict=True)]
