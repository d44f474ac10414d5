"""SeismicWave's search of one segment: traversal of the pruned lists, and then expansion."""

from typing import Final, final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.scoring.query import Query
from swdb_native.scoring.scorer import Scorer
from swdb_native.wave.candidates import Candidates
from swdb_native.wave.expansion import Expansion
from swdb_native.wave.traversal import ALL_PARTS, Traversal

# Summaries and sketches neglect a query's light terms. They mislead if the k-th best estimate is
# less than this share of the most that the heaviest term could add. A higher value hands more
# queries to accumulation, which is safer and slower.
_LOWEST_ESTIMATE: Final = 0.04


@final
class WaveSearch:
    def __init__(self, query: Query, scorer: Scorer) -> None:
        self.scorer = scorer
        self.candidates = Candidates(query, scorer)
        self.traversal = Traversal(query, self.candidates, ALL_PARTS)
        self.expansion = Expansion(scorer, self.candidates)

    def reserve(self, rows: i64, k: i64, terms: i64) -> None:
        self.candidates.reserve(rows, k)
        self.traversal.order.reserve(rows, terms)
        self.expansion.expanded.reserve(rows)

    def search(self, step: i64) -> bool:
        """Returns False if the hits lie too deep for the pruned lists, and so may be wrong."""
        self.traversal.run(step)
        self.candidates.score_best(step)
        if self.is_too_deep(step):
            return False
        self.expansion.run(step)
        return True

    def is_too_deep(self, step: i64) -> bool:
        candidates = self.candidates
        if self.scorer.top.floor <= 0 or candidates.first_top.floor < _LOWEST_ESTIMATE:
            return True
        early = c.least(candidates.early_count(), candidates.seen.size)
        return self.scorer.refuses_too_many(step, candidates.refused, early)
