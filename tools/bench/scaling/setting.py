"""What the parts share: the data, and the setting at which they measure."""

from dataclasses import dataclass

from tools.bench.cache import Cache
from tools.bench.corpus import Vectors, split_rows
from tools.bench.recall import exact_answers
from tools.bench.search.comparison import Workload, tune
from tools.bench.search.sweep import Point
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

    def fastest(self, index: Index, docs: Vectors, queries: Vectors) -> tuple[Point, Workload]:
        """The setting that half of the queries choose, and the other half."""
        truths = exact_answers(self.cache, docs, queries, K)
        tuning, held_out = Workload(split_rows(queries.matrix), truths, K).halves()
        grid = [(index, ladder) for ladder in index.ladders(K)]
        return tune(queries.name, grid, tuning, [TARGET]).choices[TARGET], held_out
