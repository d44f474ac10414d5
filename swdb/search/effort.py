"""How hard a wave search must try, for a recall or for a user's own settings.

A search loses hits in two ways: pruning has dropped all of a row's postings, or the search skips
them. The first loss is fixed once the segment is built, and the knobs spend what it leaves. The
constants are fitted to SPLADE vectors, on 25,000 to 500,000 rows and k from 1 to 1,000.
"""

from __future__ import annotations

import math
from typing import Final

from swdb.params import SearchParams
from swdb.segments.segment import Head
from swdb.segments.steps import Knobs
from swdb_native.layout import SKETCH_TERMS

# The loss to pruning with 24 postings a row, when the top k is one in 50,000 of the rows. It grows
# as hits are taken from deeper in the lists, and as the lists get shorter.
_PRUNING_LOSS: Final = 0.008
_DEPTH_POWER: Final = 0.38
_POSTINGS_POWER: Final = 2.4
# The knobs that skip about 4% of the hits.
_USUAL_LOSS: Final = 0.04
_HEAP_FACTOR: Final = 0.66
_LIST_FACTOR: Final = 0.11
_QUERY_CUT: Final = 64
# A filter may exclude the query's natural neighbours. Hits that lie behind better rows match the
# query less plainly, so more of them are skipped.
_FILTERED_LOSS: Final = 4


def pruning_loss(head: Head, share: float) -> float:
    """The share of the hits that the lists miss, if the hits are this share of the rows."""
    if head.postings == head.entries:
        return 0.0
    shortness: float = (24 * head.rows / head.postings) ** _POSTINGS_POWER
    depth: float = (50_000 * share) ** _DEPTH_POWER
    return min(1.0, _PRUNING_LOSS * depth * shortness)


def deepest(head: Head, loss: float, k: int) -> int:
    """Behind how many better blocks the lists still hold all but this share of the hits."""
    at_one_row = pruning_loss(head, 1 / head.rows)
    if at_one_row == 0:
        return 0
    rows = min(head.rows, (loss / at_one_row) ** (1 / _DEPTH_POWER))
    return max(3 * k, int(rows))


def for_loss(head: Head, loss: float, k: int, *, filtered: bool) -> Knobs:
    """Knobs that skip at most about this share of the hits."""
    scale = loss / _USUAL_LOSS / (_FILTERED_LOSS if filtered else 1)
    # With few hits, the k-th best is known late and roughly.
    heap_factor = _HEAP_FACTOR + 0.135 * math.log(scale) - 0.06 / k
    return Knobs(
        query_cut=_QUERY_CUT,
        n_knn=head.degree,
        hops=2,
        heap_factor=max(0.2, heap_factor),
        list_factor=min(0.25, _LIST_FACTOR * scale**0.4),
        sketch_factor=_sketch_factor(head, scale),
    )


def for_params(head: Head, params: SearchParams, k: int, *, filtered: bool) -> Knobs:
    """What is not given follows `heap_factor`, so that lowering it alone skips less of all."""
    knobs = for_loss(head, _USUAL_LOSS, k, filtered=filtered)
    if params.heap_factor == 0:
        knobs = knobs._replace(list_factor=0.0, sketch_factor=0.0)
    elif params.heap_factor is not None:
        loss = _USUAL_LOSS * math.exp((params.heap_factor - _HEAP_FACTOR) / 0.135)
        knobs = for_loss(head, loss, k, filtered=filtered)
    if params.query_cut is not None:
        knobs = knobs._replace(list_factor=0.0)
    given = {name: getattr(params, name) for name in SearchParams.__slots__}
    return knobs._replace(**{name: value for name, value in given.items() if value is not None})


def _sketch_factor(head: Head, scale: float) -> float:
    """The less of their rows that sketches hold, the rougher their estimates."""
    left_out = max(0.0, head.entries / head.rows / (SKETCH_TERMS * head.depth) - 1)
    margin = (0.06 + 0.11 * min(left_out, 3)) * (1 - 0.15 * math.log(min(scale, 4)))
    return max(0.3, 1 - margin)
