"""The data and the search settings that the parts of the scaling benchmark share."""

from dataclasses import dataclass

from tools.bench.cache import Cache
from tools.bench.corpus import Vectors, split_rows
from tools.bench.recall import exact_answers
from tools.bench.search.comparison import Workload, tune
from tools.bench.search.sweep import Bracket
from tools.bench.systems.base import Index
from tools.bench.systems.engine import Variant

K = 10
TARGET = 0.95


@dataclass(frozen=True)
class Setup:
    docs: Vectors
    query_sets: list[Vectors]
    cache: Cache
    variant: Variant

    def fastest(self, index: Index, docs: Vectors, queries: Vectors) -> tuple[Bracket, Workload]:
        """Returns the settings on either side of the target, and the queries to measure them on."""
        truths = exact_answers(self.cache, docs, queries, K)
        workload = Workload(split_rows(queries.matrix), truths, K)
        grid = [(index, series) for series in index.grid(K)]
        return tune(queries.name, grid, workload, [TARGET]).brackets[TARGET], workload.halves()[1]
