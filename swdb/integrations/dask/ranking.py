"""Runs the searches that need several round trips, which are the hybrid and the grouped ones.

The search for one query is a generator. It yields a step, which is a function for every shard to
call with its collection, and is sent the list of their answers. `run_together` puts the steps of
many queries into each round trip.
"""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any, Final, TypeAlias, TypeVar

import swdb
from swdb.integrations.dask import scoring, searching
from swdb.integrations.dask.groups import Candidate, best_groups, filter_for
from swdb.integrations.dask.scoring import Mix, Query, Range

_Result = TypeVar("_Result")
_Step: TypeAlias = Callable[[swdb.Collection], Any]
_Steps: TypeAlias = Generator[_Step, list[Any], _Result]
_Groups: TypeAlias = list[list[Candidate]]

# These repeat the definitions of a collection's hybrid scores, and the tests compare the two.
_DEFAULT_ALPHAS: Final = {"scores": 0.7, "rrf": 0.5}
_RRF_CONSTANT: Final = 60
_RRF_DEPTH: Final = 1000

# More queries at once mean fewer round trips, and more candidates in the client's memory.
_QUERIES_AT_ONCE: Final = 100
_ALL_GROUPS: Final = 2**31 - 1


@dataclass(frozen=True)
class Request:
    """The options that the client applies. A shard has checked them."""

    k: int
    offset: int
    group_size: int
    min_score: float
    alpha: float | None
    fusion: str
    payload: bool
    has_idf: bool

    @property
    def shares(self) -> tuple[float, float]:
        alpha = _DEFAULT_ALPHAS[self.fusion] if self.alpha is None else float(self.alpha)
        return alpha, 1 - alpha

    def page_of(self, candidates: Iterable[Candidate]) -> _Groups:
        """Without `group_by`, each candidate is a group by itself."""
        ranked = [x for x in _ranked(candidates) if x.score >= self.min_score]
        return best_groups(ranked, self.offset + self.k, self.group_size)[self.offset :]


def run_together(
    each: Callable[[_Step], list[Any]], searches: list[_Steps[list[swdb.Hit]]], threads: int | None
) -> list[list[swdb.Hit]]:
    """Returns the hits of each search. `each` calls a step on every shard."""
    found: list[list[swdb.Hit]] = [[] for _ in searches]
    rows = range(len(searches))
    for start in rows[::_QUERIES_AT_ONCE]:
        steps = {row: next(searches[row]) for row in rows[start : start + _QUERIES_AT_ONCE]}
        while steps:
            answers = each(partial(_take_steps, list(steps.values()), threads))
            for row, *answer in zip(list(steps), *answers, strict=True):
                try:
                    steps[row] = searches[row].send(answer)
                except StopIteration as end:
                    found[row] = end.value
                    del steps[row]
    return found


def search(query: Query, request: Request) -> _Steps[list[swdb.Hit]]:
    if request.has_idf and query.sparse is not None:
        counts = yield partial(searching.frequencies, [query.sparse])
        query = replace(query, idf=searching.overall_idf(counts))
    if query.sparse is None or query.dense is None:
        groups = yield from _by_scores(scoring.best, query, request)
    elif request.fusion == "rrf":
        groups = yield from _by_ranks(query, request)
    else:
        sides = zip(*(yield partial(scoring.ranges, query)), strict=True)
        ranges = (Range(min(x.low for x in side), max(x.best for x in side)) for side in sides)
        best = partial(scoring.best_mixed, Mix(request.shares, tuple(ranges)))
        groups = yield from _by_scores(best, query, request)
    hits = list(chain.from_iterable(groups))
    if not (request.payload and hits):
        return [swdb.Hit(x.id, x.score, None, None) for x in hits]
    answers = yield partial(scoring.records_of, [hit.id for hit in hits])
    payloads = {id: payload for answer in answers for id, payload in answer.items()}
    # A record that has been deleted since it was found is left out.
    return [swdb.Hit(x.id, x.score, *payloads[x.id]) for x in hits if x.id in payloads]


def _by_scores(best: Callable[..., Any], query: Query, request: Request) -> _Steps[_Groups]:
    """A group of the overall top k is in the top k of the shard that has the group's best hit."""
    field, depth = query.group_by, request.offset + request.k
    answers = yield partial(best, query, depth, {"group_by": field})
    groups = request.page_of(chain.from_iterable(answers))
    leaders = [members[0] for members in groups]
    values = [leader.value for leader in leaders if leader.group is not None]
    if field is None or request.group_size == 1 or not values:
        return groups
    # A group's other hits may be on shards where it is not among the best.
    options = {"group_by": field, "group_size": request.group_size}
    answers = yield partial(best, query.within(filter_for(field, values)), _ALL_GROUPS, options)
    first = {leader.id for leader in leaders}
    others = _ranked(chain.from_iterable(answers))
    others = [x for x in others if x.id not in first and x.group and x.score >= request.min_score]
    return best_groups([*leaders, *others], len(leaders), request.group_size)


def _by_ranks(query: Query, request: Request) -> _Steps[_Groups]:
    """Merges each side's ranking over the shards, and reads deeper until the page is certain."""
    depth = _RRF_DEPTH
    while True:
        answers = yield partial(scoring.best_of_each_side, query, depth)
        near: dict[int | str, float] = {}
        far: dict[int | str, float] = {}
        seen: dict[int | str, Candidate] = {}
        unseen_best = -math.inf
        for share, *lists in zip(request.shares, *answers, strict=True):
            ranked = _ranked(chain.from_iterable(lists))[:depth] if share else []
            for rank, hit in enumerate(ranked, 1):
                seen[hit.id], term = hit, 2 * share / (_RRF_CONSTANT + rank)
                if rank <= _RRF_DEPTH:
                    near[hit.id] = near.get(hit.id, 0.0) + term
                else:
                    far[hit.id] = max(far.get(hit.id, 0.0), term)
            if len(ranked) == depth:
                unseen_best = max(unseen_best, 2 * share / (_RRF_CONSTANT + depth + 1))
        scores = far | near
        groups = request.page_of(
            hit._replace(score=scores[id]) for id, hit in seen.items() if scores[id] > unseen_best
        )
        are_full = all(len(x) == request.group_size or x[0].group is None for x in groups)
        is_all = unseen_best == -math.inf or unseen_best < request.min_score
        if is_all or (len(groups) == request.k and are_full):
            return groups
        depth *= 4


def _ranked(candidates: Iterable[Candidate]) -> list[Candidate]:
    return sorted(candidates, key=lambda candidate: -candidate.score)


def _take_steps(steps: list[_Step], threads: int | None, shard: swdb.Collection) -> list[Any]:
    def take(step: _Step) -> Any:
        with shard.database.snapshot():
            return step(shard)

    with ThreadPoolExecutor(threads or os.cpu_count()) as pool:
        return list(pool.map(take, steps))
