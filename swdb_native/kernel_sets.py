"""Chooses a set of SIMD kernels, and exposes each kernel so that the sets can be compared."""

from typing import Final

from mypy_extensions import i64

from swdb_native import kernels as c

_NAMES: Final = ("portable", "avx2", "avx512")


def available() -> list[str]:
    """Returns the sets that this processor can run, with the best last."""
    return list(_NAMES[: c.best_set() + 1])


def current() -> str:
    return _NAMES[c.current_set()]


def use(name: str) -> None:
    c.use_set(available().index(name))


def score_row(query: i64, row: i64) -> float:
    return c.score_row(query, row)


def score_sketches(query: i64, sketches: i64, count: i64, out: i64) -> None:
    c.score_sketches(query, sketches, count, out)


def spread(levels: i64, count: i64, step: i64, out: i64) -> None:
    c.spread(levels, count, step, out)


def add_column(column: i64, count: i64, step: i64, scores: i64) -> None:
    c.add_column(column, count, step, scores)


def best_block(scores: i64, count: i64) -> i64:
    return c.best_block(scores, count)


def select_blocks(scores: i64, count: i64, floor: i64, out: i64) -> i64:
    return c.select_blocks(scores, count, floor, out)


def select(scores: i64, count: i64, floor: float, out: i64) -> i64:
    return c.select(scores, count, floor, out)


def add_run(entries: i64, count: i64, step: i64, scores: i64) -> None:
    c.add_run(entries, count, step, scores)


def add_groups(groups: i64, count: i64, lowest: i64, factor: float, less: float, sums: i64) -> i64:
    return c.add_groups(groups, count, lowest, factor, less, sums)


def dot(query: i64, vector: i64, size: i64) -> float:
    return c.dot(query, vector, size)


def bound_codes(probe: i64, stripes: i64, blocks: i64, count: i64, bounds: i64, peaks: i64) -> None:
    c.bound_codes(probe, stripes, blocks, count, bounds, peaks)
