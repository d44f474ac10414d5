"""Runs long work in short pieces, on several threads, so that it can report and be cancelled."""

from __future__ import annotations

import _thread
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise
from operator import call
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

_Piece = TypeVar("_Piece")


def ranges(total: int, step: int) -> list[tuple[int, int]]:
    return [(first, min(first + step, total)) for first in range(0, total, step)]


def groups(starts: NDArray[np.int64], weight: int) -> list[tuple[int, int]]:
    """Splits items into ranges of about this total size. `starts` has the offset of each item."""
    marks: NDArray[np.int64] = np.append(np.arange(0, starts[-1], weight), starts[-1])
    cuts = starts.searchsorted(marks)
    return [(first, end) for first, end in pairwise(cuts.tolist()) if first < end]


@dataclass(frozen=True, slots=True)
class Work:
    """Holds a job's number of threads, and reports its progress.

    `report` gets the share that is done, on the thread that began the job. It may raise to stop it.
    """

    threads: int = 1
    report: Callable[[float], object] = lambda share: None
    start: float = 0.0
    end: float = 1.0

    def stage(self, start: float, end: float) -> Work:
        """Returns the part of this work that lies between two shares of its progress."""
        return replace(self, start=self._scale(start), end=self._scale(end))

    def _scale(self, share: float) -> float:
        return self.start + share * (self.end - self.start)

    def advance(self, share: float) -> None:
        # Rounding hides the error by which one stage could end after the next begins.
        self.report(round(self._scale(share), 6))

    def each(self, pieces: Sequence[_Piece]) -> Iterator[_Piece]:
        """Yields the pieces and reports progress, for work that only one thread can do."""
        for done, piece in enumerate(pieces):
            self.advance(done / len(pieces))
            yield piece

    def beside(self, own: Callable[[], object], other: Callable[[], _Piece]) -> _Piece:
        """Runs `own` on this thread, and returns the result of `other`, which may use a second."""
        caller, results = _thread.get_ident(), list[_Piece]()

        def make_worker() -> Callable[[Callable[[], object]], object]:
            if _thread.get_ident() == caller:
                own()
            return call

        # `share_out` starts a second thread only if there is a second piece.
        self.share_out([lambda: results.append(other()), lambda: None], make_worker)
        return results[0]

    def share_out(
        self, pieces: Sequence[_Piece], make_worker: Callable[[], Callable[[_Piece], object]]
    ) -> None:
        """Each thread makes a worker, and gives it pieces. All have stopped when this returns."""
        waiting = list(reversed(pieces))
        failures: list[BaseException] = []

        def drain(report: bool) -> None:
            try:
                worker = make_worker()
                while True:
                    if report:
                        self.advance(1 - len(waiting) / max(1, len(pieces)))
                    try:
                        piece = waiting.pop()
                    except IndexError:
                        return
                    worker(piece)
            except BaseException as error:
                waiting.clear()
                failures.append(error)

        def assist(lock: _thread.LockType) -> None:
            with lock:
                if waiting:  # Otherwise, the caller may have gone before this thread began.
                    drain(report=False)

        # `threading.Thread` can swallow a Ctrl-C as it starts or is freed, and its `join` forgets a
        # running thread after one. Bare threads and locks do neither.
        busy = [_thread.allocate_lock() for _ in range(min(self.threads, len(pieces)) - 1)]
        try:
            with suppress(RuntimeError):  # No more threads can be started.
                for lock in busy:
                    _thread.start_new_thread(assist, (lock,))
            drain(report=True)
        finally:
            # Waits even through a Ctrl-C: the threads read memory that the caller is about to free.
            while busy:
                try:
                    waiting.clear()
                    for lock in busy:
                        with lock:
                            pass
                    busy.clear()
                except BaseException as error:
                    failures.append(error)
        if failures:
            raise failures[0]
