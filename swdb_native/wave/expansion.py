"""Expansion: the second stage of the paper's search, which scores the neighbours of the hits."""

from typing import Final, final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base import segments
from swdb_native.base.bits import RowSet
from swdb_native.plans import steps
from swdb_native.plans.plan import step_of
from swdb_native.scoring import top
from swdb_native.scoring.scorer import Scorer
from swdb_native.wave import graph
from swdb_native.wave.candidates import Candidates

# Expansion runs this many times, each time from the hits that the last one added.
_HOPS: Final = 2


@final
class Expansion:
    def __init__(self, scorer: Scorer, candidates: Candidates) -> None:
        self.scorer = scorer
        self.candidates = candidates
        self.expanded = RowSet()  # This has the hits' numbers in the plan.

    def run(self, step: i64) -> None:
        """Runs the paper's Algorithm 1 from the hits so far, and again from those that it adds."""
        expanded, n_knn = self.expanded, steps.n_knn(step)
        for _hop in range(_HOPS * c.is_less(0, n_knn)):
            first = expanded.size
            self.take_new_hits(n_knn)
            if first == expanded.size:
                return
            for i in range(first, expanded.size):
                self.add_neighbours(expanded.row(i), n_knn)
            self.candidates.score_best(steps.sketch_factor(step), steps.sketch_errors(step))

    def take_new_hits(self, n_knn: i64) -> None:
        """Adds the hits to `expanded`, and starts to fetch the new ones' neighbours."""
        best = self.scorer.top
        for i in range(best.size):
            number = top.number_of(best.hit(i))
            owner = step_of(self.scorer.numbering, number)
            if segments.degree(steps.segment(owner)) and self.expanded.add(number):
                graph.prefetch(steps.segment(owner), number - steps.first_number(owner), n_knn)

    def add_neighbours(self, number: i64, n_knn: i64) -> None:
        owner = step_of(self.scorer.numbering, number)
        segment, row = steps.segment(owner), number - steps.first_number(owner)
        if graph.verify(segment, row):
            for i in range(c.least(n_knn, segments.degree(segment))):
                self.candidates.add(owner, graph.neighbour(segment, row, i))
