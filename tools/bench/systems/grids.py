"""The search settings over which swdb is swept.

The released commit is swept with `release_grid`, whose values were fitted to its index, and
today's index has a grid of its own, so that the comparison is fair to both.
"""

import swdb
from tools.bench.systems.base import Series

RECALLS = (0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.93, 0.95, 0.97, 0.98, 0.99, 0.995, 0.999, 1.0)


def release_grid(collection: swdb.Collection, k: int) -> list[Series]:
    """Returns the `SearchParams` of each search method that the collection's index supports."""
    grid = accumulation(k)
    if collection.stats()["bytes"]["sketches"]:
        grid += [*traversal(k, ordered=True, graph=False), *traversal(k, ordered=True, graph=True)]
    return grid


def current_grid(collection: swdb.Collection, k: int) -> list[Series]:
    """Does the same for today's index, which has blocks only if it has much room."""
    cuts = [round(0.4 * 0.9**step, 3) for step in range(20)]
    grid: list[Series] = [
        [{"accumulate": True, "heap_factor": factor, "list_factor": cut} for cut in cuts]
        for factor in ((0.74, 0.7, 0.78, 0.66) if k <= 10 else (0.84, 0.78, 0.9))
    ]
    if collection.stats()["bytes"]["lists"]:
        grid += [*traversal(k, ordered=True, graph=False), *traversal(k, ordered=True, graph=True)]
    return grid


def recalls() -> Series:
    """Returns values of `recall=`, which leave the choice of effort to swdb."""
    return [{"recall": recall} for recall in RECALLS]


def traversal(k: int, *, ordered: bool, graph: bool) -> list[Series]:
    heap_factors = (1.1, 1.0, *(x / 100 for x in range(95, 55, -3)), 0.5, 0.43, 0.35)
    return [
        [
            {"heap_factor": x, "list_factor": factor, "n_knn": 12 * graph, "ordered": ordered}
            for x in heap_factors
        ]
        for factor in ((0.2, 0.16, 0.25, 0.12, 0.07) if k <= 10 else (0.16, 0.1))
    ]


def accumulation(k: int) -> list[Series]:
    cuts = [round(0.4 * 0.88**step, 3) for step in range(20)]
    return [
        [{"accumulate": True, "heap_factor": factor, "list_factor": cut} for cut in cuts]
        for factor in ((0.76, 0.7, 0.82) if k <= 10 else (0.84, 0.78, 0.9))
    ]
