"""SeismicWave's search of one segment: traversal of the pruned lists, and then expansion."""

from typing import final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.plans import steps
from swdb_native.scoring.query import Query
from swdb_native.scoring.scorer import Scorer
from swdb_native.wave.candidates import LOWEST_ESTIMATE, Candidates
from swdb_native.wave.expansion import Expansion
from swdb_native.wave.traversal import Traversal


@final
class WaveSearch:
    def __init__(self, query: Query, scorer: Scorer) -> None:
        self.scorer = scorer
        self.candidates = Candidates(query, scorer)
        self.traversal = Traversal(query, self.candidates)
        self.expansion = Expansion(scorer, self.candidates)

    def reserve(self, rows: i64, k: i64, terms: i64) -> None:
        self.candidates.reserve(rows, k)
        self.traversal.order.reserve(rows, terms)
        self.expansion.expanded.reserve(rows)

    def search(self, step: i64) -> bool:
        """Returns False if the hits lie too deep for the pruned lists, and so may be wrong."""
        self.traversal.run(step)
        self.candidates.score_best(steps.sketch_factor(step))
        if self.is_too_deep(step):
            return False
        self.expansion.run(step)
        return True

    def is_too_deep(self, step: i64) -> bool:
        candidates = self.candidates
        if self.scorer.top.floor <= 0 or candidates.best.floor < LOWEST_ESTIMATE:
            return True
        early = c.least(candidates.early_count(), candidates.seen.size)
        return self.scorer.refuses_too_many(step, candidates.refused, early)
