"""SeismicWave's search of one segment: traversal of the pruned lists, and then expansion."""

from typing import Final, final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.plans import steps
from swdb_native.plans.plan import Plan
from swdb_native.scoring.query import Query
from swdb_native.scoring.scorer import Scorer
from swdb_native.wave.candidates import LOWEST_ESTIMATE, Candidates
from swdb_native.wave.expansion import Expansion
from swdb_native.wave.traversal import Traversal

# So that chance alone does not count as too many refusals, k and this many more are overlooked.
_SPARE_REFUSALS: Final = 4


@final
class WaveSearch:
    def __init__(self, query: Query, scorer: Scorer) -> None:
        self.scorer = scorer
        self.candidates = Candidates(query, scorer)
        self.traversal = Traversal(query, self.candidates)
        self.expansion = Expansion(scorer, self.candidates)

    def reserve(self, plan: Plan, terms: i64) -> None:
        self.candidates.reserve(plan.numbers, plan.k)
        self.traversal.order.reserve(plan.most_rows, terms)
        self.expansion.expanded.reserve(plan.numbers)

    def clear(self) -> None:
        """Starts a query, or starts it again."""
        self.candidates.clear()
        self.expansion.expanded.clear()

    def search(self, step: i64) -> bool:
        """Returns False if the hits lie too deep for the pruned lists, and so may be wrong."""
        candidates = self.candidates
        candidates.refused = 0
        self.traversal.run(step)
        early = c.least(candidates.early_count(), candidates.seen.size - candidates.decided)
        candidates.score_best(steps.sketch_factor(step), steps.sketch_errors(step))
        if self.scorer.top.floor <= 0 or candidates.best.floor < LOWEST_ESTIMATE:
            return False
        usual = steps.refusals(step) * c.real(early) + c.real(self.scorer.top.k + _SPARE_REFUSALS)
        if c.real(candidates.refused) > usual:
            return False
        self.expansion.run(step)
        return True
