"""Measures filtered search, with filters that pass from almost none to almost all records."""

import statistics
from collections import defaultdict
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from tools.bench.corpus import Vector
from tools.bench.live.labels import Condition
from tools.bench.live.stores import K, QdrantStore, Store, SwdbStore, ids_of
from tools.bench.live.workbench import Workbench
from tools.bench.recall import Truth, exact_scores, recall, top_rows
from tools.bench.report import micros, millis, print_table, ratio
from tools.bench.timing import seconds_of, timed_answers

SHARES = (0.0001, 0.01, 0.1, 0.5, 0.9)
QUERIES = 150

# The kind of filter, and the share of the records that it passes.
Family: TypeAlias = tuple[str, float]


@dataclass(frozen=True)
class Trial:
    """A query with a filter of its own. `kept` is the share of its unfiltered top k that passes."""

    query: Vector
    condition: Condition
    truth: Truth
    kept: float


@dataclass(frozen=True)
class Outcome:
    recall: float
    first_seconds: float
    repeat_seconds: float


def run(bench: Workbench) -> None:
    families = _families(bench)
    rows = []
    with (
        closing(SwdbStore(bench.optimized(SwdbStore), background=False)) as ours,
        closing(QdrantStore(bench.optimized(QdrantStore))) as peer,
    ):
        cold = [_first_filter_seconds(store, bench) for store in (ours, peer)]
        for (kind, share), trials in sorted(families.items()):
            mine, theirs = _measure(ours, trials), _measure(peer, trials)
            kept = statistics.mean(trial.kept for trial in trials)
            row = [kind, f"{share * 100:g}%", f"{kept:.0%}"]
            row += [f"{mine.recall:.2%}", f"{theirs.recall:.2%}"]
            row += _versus(mine.first_seconds, theirs.first_seconds)
            rows.append(row + _versus(mine.repeat_seconds, theirs.repeat_seconds))
    columns = ["filter", "passes", "of the unfiltered top", "swdb recall", "qdrant recall"]
    columns += ["first use: swdb µs", "qdrant µs", "qdrant ÷ swdb"]
    print_table(
        "Filters",
        [*columns, "repeated: swdb µs", "qdrant µs", "qdrant ÷ swdb"],
        rows,
        "Each query has a filter of its own. A random one is a range of a random field. Near and "
        "far ones list the topics (clusters of the vectors) that match the query best or worst, "
        "and cut them to size with such a range. Qdrant Edge has a payload index on both fields. "
        f"The very first filter after opening, which is not in the table, took {millis(cold[0])} "
        f"ms in swdb and {millis(cold[1])} ms in Qdrant Edge.",
    )


def _families(bench: Workbench) -> dict[Family, list[Trial]]:
    labels, queries, rng = bench.labels, bench.queries[:QUERIES], np.random.default_rng(0)
    families: dict[Family, list[Trial]] = defaultdict(list)
    for query, scores in zip(queries, exact_scores(bench.docs.matrix, queries), strict=True):
        natural = np.argpartition(scores, -K)[-K:]
        nearest = labels.topics_by_nearness(scores)
        for share in SHARES:
            count = max(1, round(share * len(scores)))
            conditions = {
                "random": labels.at_random(count, rng),
                "topics near": labels.from_topics(nearest, count, rng),
                "topics far": labels.from_topics(nearest[::-1], count, rng),
            }
            for kind, condition in conditions.items():
                passing = labels.passing(condition)
                truth, kept = top_rows(scores * passing, K), float(passing[natural].mean())
                families[kind, share].append(Trial(query, condition, truth, kept))
    return families


def _first_filter_seconds(store: Store, bench: Workbench) -> float:
    """Times the first filter on these fields, once unfiltered searches have warmed the store up."""
    for query in bench.queries[-QUERIES:]:
        store.search(query)()
    return seconds_of(store.search(bench.queries[0], Condition(range(len(bench.docs)), (0,))))


def _measure(store: Store, trials: Sequence[Trial]) -> Outcome:
    first, answers = timed_answers([store.search(trial.query, trial.condition) for trial in trials])
    repeats = []
    for number, trial in enumerate(trials):
        # Another query goes first, so that the filter is warm and this query's rows are not.
        store.search(trials[number - len(trials) // 2].query, trial.condition)()
        repeats.append(seconds_of(store.search(trial.query, trial.condition)))
    found = recall([trial.truth for trial in trials], [ids_of(answer) for answer in answers])
    return Outcome(found, first, statistics.mean(repeats))


def _versus(ours: float, theirs: float) -> list[str]:
    return [micros(ours), micros(theirs), ratio(theirs, ours)]
