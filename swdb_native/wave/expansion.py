"""Expansion: the second stage of the paper's search, which scores the neighbours of the hits."""

from typing import final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base import segments
from swdb_native.base.bits import RowSet
from swdb_native.plans import steps
from swdb_native.scoring import top
from swdb_native.scoring.scorer import Scorer
from swdb_native.wave import graph
from swdb_native.wave.candidates import Candidates


@final
class Expansion:
    def __init__(self, scorer: Scorer, candidates: Candidates) -> None:
        self.scorer = scorer
        self.candidates = candidates
        self.expanded = RowSet()

    def run(self, step: i64) -> None:
        """Runs the paper's Algorithm 1, and repeats it from the new hits up to `hops` times."""
        segment, expanded = steps.segment(step), self.expanded
        n_knn = c.least(steps.n_knn(step), segments.degree(segment))
        expanded.clear()
        for _hop in range(steps.hops(step) * c.is_less(0, n_knn)):
            first = expanded.size
            self.take_new_hits(segment, n_knn)
            if first == expanded.size:
                return
            for i in range(first, expanded.size):
                if not graph.verify(segment, expanded.row(i)):
                    return
                for j in range(n_knn):
                    self.candidates.add(graph.neighbour(segment, expanded.row(i), j))
            self.candidates.score_best(steps.sketch_factor(step))

    def take_new_hits(self, segment: i64, n_knn: i64) -> None:
        """Adds this segment's hits to `expanded`, and starts to fetch the new ones' neighbours."""
        best = self.scorer.top
        for i in range(best.size):
            row = top.row_number(best.hit(i))
            if top.segment_number(best.hit(i)) == self.scorer.number and self.expanded.add(row):
                graph.prefetch(segment, row, n_knn)
