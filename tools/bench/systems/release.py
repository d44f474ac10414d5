"""The released swdb, which is installed for another interpreter and timed in its own process."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import swdb
from tools.bench.cache import Cache, Entry
from tools.bench.corpus import Vector, Vectors, read_csr
from tools.bench.interpreter import ROOT, Interpreter
from tools.bench.systems import engine, grids
from tools.bench.systems.base import Build, Series, Setting
from tools.bench.systems.engine import SwdbIndex, Variant

# In the child process, this holds the one index that it serves.
_served: list[SwdbIndex] = []


class ReleaseIndex:
    """An `Index` whose searches run in a child process. Messages to the child are not timed."""

    def __init__(self, python: Path, cache: Cache, docs: Vectors, variant: Variant) -> None:
        entry = cached_database(python, cache, docs, variant)
        self.variant = variant
        self._child = Interpreter(python)
        self.build = self._child.call(_open, entry, variant)

    def grid(self, k: int) -> list[Series]:
        return self._child.call(_grid, k)

    def answer(
        self, queries: Sequence[Vector], k: int, setting: Setting
    ) -> tuple[float, list[list[int]]]:
        seconds, rows = self._child.call(_ask, "answer", queries, k, setting)
        return seconds, rows

    def time(self, queries: Sequence[Vector], k: int, setting: Setting) -> float:
        return float(self._child.call(_ask, "time", queries, k, setting))

    def close(self) -> None:
        self._child.close()


def installation(python: Path) -> str:
    """Returns the version and the folder of the swdb that this interpreter imports."""
    with Interpreter(python) as child:
        version, folder = child.call(_installation)
    if folder == ROOT / "swdb":
        raise SystemExit(f"{python} imports swdb from this checkout, so it is not the release")
    return f"swdb {version} in {folder}"


def cached_database(python: Path, cache: Cache, docs: Vectors, variant: Variant) -> Entry:
    def build(directory: Path) -> float:
        assert docs.path is not None
        with Interpreter(python) as child:
            return child.call(_build, docs.path, len(docs), variant, directory)

    key = {"docs": docs.fingerprint, "version": installation(python), "strings": variant.strings}
    return cache.entry("release", {**key, **variant.settings}, build)


def _installation() -> tuple[str, Path]:
    return swdb.__version__, Path(swdb.__file__).parent


def _build(corpus: Path, rows: int, variant: Variant, directory: Path) -> float:
    return engine.build_database(read_csr(corpus, rows), variant, directory)


def _open(entry: Entry, variant: Variant) -> Build:
    _served.append(SwdbIndex(entry, variant))
    return _served[0].build


def _grid(k: int) -> list[Series]:
    return [*grids.release_grid(_served[0].collection, k), grids.recalls()]


def _ask(method: str, *args: object) -> Any:
    return getattr(_served[0], method)(*args)
