"""What the benchmarks need from a system."""

import os
import sys
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol, TypeAlias

from tools.bench.corpus import Vector
from tools.bench.timing import Call, mean_seconds, timed_answers

# The options of one search or one build, under the system's own names.
Setting: TypeAlias = Mapping[str, Any]
# Settings in order of rising effort: each is expected to be slower than the last, and find more.
Series: TypeAlias = Sequence[Setting]


@dataclass(frozen=True)
class Build:
    settings: Setting
    size_bytes: int
    seconds: float


class Index(Protocol):
    """One built index that is ready to search, in this process or in another."""

    @property
    def build(self) -> Build: ...

    def grid(self, k: int) -> Sequence[Series]:
        """Returns the search settings to try."""

    def answer(
        self, queries: Sequence[Vector], k: int, setting: Setting
    ) -> tuple[float, list[list[int]]]:
        """Returns the mean seconds per query, and the corpus rows that each query found."""

    def time(self, queries: Sequence[Vector], k: int, setting: Setting) -> float:
        """Returns the mean seconds per query. The answers are not kept."""


class LocalIndex(ABC):
    """The base of an `Index` that is searched in this process."""

    @abstractmethod
    def request(self, query: Vector, k: int, setting: Setting) -> Call:
        """Prepares one search, so that converting the query for the system is not timed."""

    @abstractmethod
    def rows(self, answer: Any) -> list[int]:
        """Returns the corpus rows in a request's answer."""

    def answer(
        self, queries: Sequence[Vector], k: int, setting: Setting
    ) -> tuple[float, list[list[int]]]:
        seconds, answers = timed_answers([self.request(query, k, setting) for query in queries])
        return seconds, list(map(self.rows, answers))

    def time(self, queries: Sequence[Vector], k: int, setting: Setting) -> float:
        return mean_seconds([self.request(query, k, setting) for query in queries])


def disk_bytes(directory: Path) -> int:
    """Returns the space that the files take, without the holes of sparse files."""
    stats = (path.stat() for path in directory.rglob("*") if path.is_file())
    return sum(min(stat.st_size, stat.st_blocks * 512) for stat in stats)


@contextmanager
def stdout_to_stderr() -> Iterator[None]:
    """Keeps what a native library prints out of the tables."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)
