"""Scores the hits of `swdb search` against qrels, with the same results as `ir_measures`."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from typing import Final

import swdb
from swdb.cli.arguments import stored_ids
from swdb.cli.hit_formats import Answer, Query, id_text
from swdb.cli.output import say
from swdb.errors import brief
from swdb.formats.qrels import read_qrels

# This is the rank down to which nDCG and MRR look.
DEPTH: Final = 10
# Looking up this many relevant documents is enough to notice that the ids do not match.
_CHECKED_DOCUMENTS: Final = 10_000


class Evaluation:
    """Averages over all the queries of the qrels. One that was not searched scores 0."""

    def __init__(self, path: str, k: int) -> None:
        self._path, self._k = path, k
        self._relevant = {
            query: {id: grade for id, grade in grades.items() if grade > 0}
            for query, grades in read_qrels(path).items()
        }
        self._values = dict.fromkeys(self._relevant, (0.0, 0.0, 0.0))

    def judged(self, asked: list[Query], collection: swdb.Collection) -> list[Query]:
        """Returns the queries that have judgements, and reports any ids that do not match."""
        ids = dict.fromkeys(str(query.id) for query in asked)
        missing = [id for id in self._relevant if id not in ids]
        if len(missing) == len(self._relevant):
            raise swdb.InputError(
                f"{self._path} judges none of the queries; its ids are like {brief(missing[:3])}, "
                f"and theirs are like {brief(list(ids)[:3])}"
            )
        if missing:
            say(
                f"The file of queries lacks {len(missing):,} of the {len(self._relevant):,} judged "
                f"queries, such as {brief(missing[0])}. They score 0."
            )
        relevant = (id for grades in self._relevant.values() for id in grades)
        checked = dict.fromkeys(islice(relevant, _CHECKED_DOCUMENTS))
        if absent := [id for id in checked if not stored_ids(collection, id, None)]:
            say(
                f"The collection lacks {len(absent) / len(checked):.1%} of the relevant documents, "
                f"such as {brief(absent[0])}."
            )
        judged = [query for query in asked if str(query.id) in self._relevant]
        if len(judged) < len(asked):
            say(f"Searching the {len(judged):,} of {len(asked):,} queries that have judgements.")
        return judged

    def scored(self, answer: Answer) -> Answer:
        """Notes the measures for an answer, and passes it on."""
        if relevant := self._relevant.get(str(answer.id)):
            self._values[str(answer.id)] = _measures(answer.hits, relevant, self._k)
        return answer

    def means(self) -> dict[str, float]:
        names = f"nDCG@{DEPTH}", f"MRR@{DEPTH}", f"recall@{self._k}"
        columns = zip(*self._values.values(), strict=True)
        return {name: sum(x) / len(x) for name, x in zip(names, columns, strict=True)}


def _measures(
    hits: Sequence[swdb.Hit], relevant: Mapping[str, int], k: int
) -> tuple[float, float, float]:
    # Qrels cannot tell the id 7 from the id "7", so the better of the two stands for both.
    scores = {id_text(hit.id): hit.score for hit in reversed(hits)}
    # Among equal scores, trec_eval puts the largest id first. ir_measures takes MRR from MS MARCO's
    # script instead, and puts the smallest id first for it.
    ranked = sorted(scores, key=lambda id: (scores[id], id), reverse=True)
    for_mrr = sorted(scores, key=lambda id: (-scores[id], id))[:DEPTH]
    ideal = _gain(sorted(relevant.values(), reverse=True)[:DEPTH])
    return (
        _gain(relevant.get(id, 0) for id in ranked[:DEPTH]) / ideal,
        next((1 / rank for rank, id in enumerate(for_mrr, 1) if id in relevant), 0.0),
        len(relevant.keys() & ranked[:k]) / len(relevant),
    )


def _gain(grades: Iterable[int]) -> float:
    """Returns the discounted cumulative gain of a ranking."""
    return sum(grade / math.log2(rank + 1) for rank, grade in enumerate(grades, 1))
