"""How hard a wave search must try, for a recall or for a user's own settings.

Traversal loses hits in two ways: pruning has dropped all of a row's postings, or the search skips
them. The first loss is fixed once the segment is built, and the knobs spend what it leaves. Where it
leaves too little, accumulation takes over. The constants are fitted to SPLADE vectors.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Final

from swdb.params import SearchParams
from swdb.segments.segment import Head
from swdb.segments.steps import Knobs
from swdb_native import layout

# The loss to pruning with 24 postings a row, when the top k is one in 50,000 of the rows. It grows
# as hits are taken from deeper in the lists, and as the lists get shorter.
_PRUNING_LOSS: Final = 0.008
_DEPTH_POWER: Final = 0.38
_POSTINGS_POWER: Final = 2.4
# Traversal is used if pruning leaves at least this share of the hits that may be missed.
_LEAST_LEFT: Final = 0.5
# The knobs that skip about 4% of the hits.
_USUAL_LOSS: Final = 0.04
_HEAP_FACTOR: Final = 0.66
_LIST_FACTOR: Final = 0.11
_QUERY_CUT: Final = 64
_CUT_FACTOR: Final = 0.13
_ESTIMATE_FACTOR: Final = 0.75
_ALL_TERMS: Final = 1 << 30


@dataclass(frozen=True, slots=True)
class Task:
    """A search for k hits among `total` rows, of which this segment has `passing`."""

    head: Head
    k: int
    passing: int
    total: int

    @property
    def depth(self) -> float:
        """The share of the rows that are hits, over that of 10 in 500,000."""
        return 50_000 * self.k / self.total

    @property
    def reach(self) -> float:
        return min(1.5, 1.05 * math.pow(self.depth, -0.125))


def for_recall(task: Task, recall: float) -> tuple[int, Knobs]:
    loss = 1 - recall
    left = loss - _pruning_loss(task)
    if left < _LEAST_LEFT * loss:
        return layout.ACCUMULATE, _accumulation(task, loss)
    return layout.TRAVERSE, _traversal(task, left)


def for_params(task: Task, params: SearchParams) -> tuple[int, Knobs]:
    """What is not given follows `heap_factor`, so that lowering it alone skips less of all."""
    if params.accumulate or not task.head.postings:
        factor = _ESTIMATE_FACTOR if params.heap_factor is None else params.heap_factor
        cut = _CUT_FACTOR * (factor / _ESTIMATE_FACTOR) ** 2
        return layout.ACCUMULATE, _accumulation(task, _USUAL_LOSS)._replace(
            query_cut=params.query_cut or _ALL_TERMS,
            cut_factor=cut if params.list_factor is None else params.list_factor,
            estimate_factor=factor,
        )
    knobs = _traversal(task, _USUAL_LOSS)
    if params.heap_factor == 0:
        knobs = knobs._replace(list_factor=0.0, sketch_factor=0.0, pruned_factor=0.0)
        knobs = knobs._replace(cut_factor=0.0, estimate_factor=0.0)
    elif params.heap_factor is not None:
        excess = min(params.heap_factor, 1.2) - _HEAP_FACTOR
        knobs = _traversal(task, _USUAL_LOSS * math.exp(excess / 0.135))
    if params.query_cut is not None:
        knobs = knobs._replace(list_factor=0.0)
    given = {name: getattr(params, name, None) for name in Knobs._fields}
    return layout.TRAVERSE, knobs._replace(**{n: x for n, x in given.items() if x is not None})


def _pruning_loss(task: Task) -> float:
    """The share of the hits that have no posting in the query's parts."""
    head = task.head
    if head.postings in (0, head.entries):
        return float(not head.postings)
    shortness: float = (24 * head.rows / head.postings) ** _POSTINGS_POWER
    return min(1.0, _PRUNING_LOSS * math.pow(task.depth, _DEPTH_POWER) * shortness)


def _traversal(task: Task, loss: float) -> Knobs:
    """Knobs that skip about this share of the hits, with those of the accumulation behind them."""
    head, scale = task.head, loss / _USUAL_LOSS
    # With few hits, the k-th best is known late and roughly.
    heap_factor = _HEAP_FACTOR + 0.135 * math.log(scale) - 0.06 / task.k
    # The less of their rows that sketches hold, the rougher their estimates.
    left_out = max(0.0, head.entries / head.rows / (layout.SKETCH_TERMS * head.depth) - 1)
    margin = (0.06 + 0.11 * min(left_out, 3)) * (1 - 0.15 * math.log(min(scale, 4)))
    return _accumulation(task, min(loss, _USUAL_LOSS))._replace(
        query_cut=_QUERY_CUT,
        n_knn=head.degree,
        hops=2,
        refusals=2 * (head.rows - task.passing) / task.passing,
        heap_factor=max(0.2, heap_factor),
        list_factor=min(0.25, _LIST_FACTOR * scale**0.4),
        sketch_factor=max(0.3, 1 - margin - 0.16),
        second_factor=max(0.3, 1 - margin),
    )


def _accumulation(task: Task, loss: float) -> Knobs:
    scale = loss / _USUAL_LOSS
    cut = _CUT_FACTOR * scale**0.15
    return Knobs(
        query_cut=_ALL_TERMS,
        cut_factor=cut,
        estimate_factor=min(0.9, _ESTIMATE_FACTOR * scale**0.08),
        pruned_factor=4 * cut,
        reach=task.reach,
    )
