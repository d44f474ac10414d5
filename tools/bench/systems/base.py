"""What the benchmarks need of a system."""

import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol, TypeAlias

from tools.bench.corpus import Vector
from tools.bench.timing import Call

# The options of one search, under the system's own names.
Setting: TypeAlias = Mapping[str, Any]
# Settings in order of rising effort: each is expected to be slower than the last, and find more.
Ladder: TypeAlias = Sequence[Setting]


@dataclass(frozen=True)
class Build:
    settings: Mapping[str, Any]
    size_bytes: int
    seconds: float


class Index(Protocol):
    """One built index, ready to search."""

    build: Build

    def ladders(self, k: int) -> Sequence[Ladder]:
        """The settings to sweep."""

    def request(self, query: Vector, k: int, setting: Setting) -> Call:
        """One search, with the query already in the form that the system likes best."""

    def rows(self, answer: Any) -> list[int]:
        """The corpus rows in what a request returned."""


def disk_bytes(directory: Path) -> int:
    """The space that the files take, leaving out the holes of sparse ones."""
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
