"""Takes from a ranking the hits that a search returns: one page of them, group by group."""

from __future__ import annotations

from typing import Final

import numpy as np

from swdb.search.planning import Planner
from swdb.search.rankings import Hits, Ranking, group_keys
from swdb.segments.assembly import Ints
from swdb_native.plans.plan import Plan

# A search for one more hit costs about as much as scoring this many rows. A group with more rows
# than a search would cost is filled from a longer list of hits, which grows by the second factor.
_SCORES_PER_HIT: Final = 16
_DEEPER: Final = 4


def list_hits(ranking: Ranking, plan: Plan) -> Hits:
    planner: Planner = plan.source
    size, leaders = planner.request.listing.group_size, ranking.best(plan)
    if size == 1 or len(leaders) <= plan.offset:
        return leaders[plan.offset :]
    keys = group_keys(plan, leaders[plan.offset :])
    hits = _best_members(ranking, plan, keys, size)
    # An approximate search may have missed a group's best row, so the groups are ordered again.
    groups: dict[int, list[int]] = {}
    for i, key in enumerate(group_keys(plan, hits).tolist()):
        groups.setdefault(key, []).append(i)
    return hits[[i for members in groups.values() for i in members[:size]]]


def _best_members(ranking: Ranking, plan: Plan, keys: Ints, size: int) -> Hits:
    """Returns hits, best first, that include the best `size` of each of these groups."""
    planner: Planner = plan.source
    assert planner.groups is not None
    unfilled = dict(zip(keys.tolist(), planner.groups.members(keys), strict=True))
    depth = _DEEPER * size * plan.k
    chosen: list[Ints] = []
    while True:
        if sum(map(len, unfilled.values())) <= _SCORES_PER_HIT * depth:
            scored = ranking.score(plan, np.concatenate([*chosen, *unfilled.values()]))
            if scored is not None:
                return scored
        hits = ranking.best(planner.plan_of(depth))
        is_whole = len(hits) < depth or hits["score"][-1] < plan.lowest
        found = group_keys(plan, hits)
        is_wanted = np.isin(found, keys) & (hits["score"] >= plan.lowest)
        hits, found = hits[is_wanted], found[is_wanted]
        for key, count in zip(*np.unique(found, return_counts=True), strict=True):
            if key in unfilled and count >= min(size, len(unfilled[key])):
                del unfilled[key]
        if is_whole or not unfilled:
            return hits
        depth, chosen = _DEEPER * depth, [hits["number"]]
