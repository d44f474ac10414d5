"""Measures, against exact search, what each rung of each method loses and costs on one segment."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Final, TypeAlias

import numpy as np
from numpy.typing import NDArray

from swdb.extras import importing
from swdb.recall import effort_levels, samples
from swdb.recall.samples import Sample, Vector
from swdb.segments import bitmaps
from swdb.segments.assembly import Ints
from swdb.segments.bitmaps import Bitmap
from swdb.segments.curves import Anchor, Curve, effort_for
from swdb.segments.segment import Segment
from swdb.segments.steps import Knobs, pack_step
from swdb.storage.manifest import Manifest
from swdb.system.work import Work, ranges
from swdb_native.base import layout
from swdb_native.impacts import accumulator
from swdb_native.rows.rows import tally
from swdb_native.scoring.top import HIT_BYTES
from swdb_native.search.searcher import Plan, Searcher

# Under this many rows, exact search is as fast as any, so there is nothing to calibrate.
FEWEST_ROWS: Final = 2_000
# A hit whose score is within this share of the true k-th score is tied with it.
TIE: Final = 1e-3

# For each k that is measured, the share of the queries that it uses. Many hits need few.
_ANCHORS: Final = {1: 1.0, 10: 0.6, 100: 0.16, 1000: 0.04}
# For more hits than this, accumulation is always the faster.
_MOST_TRAVERSED: Final = 300
# A segment makes a query of the usual shape for so many rows, and up to these many of each shape.
_ROWS_A_QUERY: Final = 450
_MOST_MADE: Final = {layout.KEYWORDS: 150, layout.EXPANDED: 400, layout.DOCUMENT: 30}
_FEWEST_QUERIES: Final = 8
# The app's queries stand for each shape that this share of them has.
_LEAST_SHARE: Final = 0.05
# A loss is recorded this many standard errors over its mean, so that few targets are missed.
_CAUTION: Final = 1.7
# Nor is it believed to fall under this share of the rung's before.
_STEEPEST: Final = 0.4
# Measuring stops once a rung loses this little.
_SMALL_LOSS: Final = 0.004
# Rough nanoseconds for a cache line of each structure, with the work on it.
_LINE_COSTS: Final = {"summaries": 28, "sketches": 24, "impacts": 33, "sums": 1, "rows": 18}
# The k-th score is guessed a little under its median, as too high a guess costs a second pass.
_GUESS: Final = 0.85

_Measure: TypeAlias = Callable[[int, int], tuple[float, float, float]]


@dataclass(frozen=True, slots=True)
class _Trial:
    """Queries that stand for some shapes, with the true k-th score and hit count at each k."""

    shapes: tuple[int, ...]
    sample: Sample
    allowed: Bitmap | None
    truths: dict[int, tuple[NDArray[np.float64], Ints]]


class Calibration:
    """Made from the segment's rows; then `find_truths` needs whole lists, and `fit` the index."""

    def __init__(
        self,
        rows: Segment,
        manifest: Manifest,
        queries: Sequence[Vector],
        extra_k: int | None = None,
    ) -> None:
        """With `extra_k`, this is a tuning, which measures that k too, and takes its time."""
        with importing:  # Or NumPy would import them by itself, in the course of the build.
            _ = np.ma, np.random
        self._vocabulary = manifest.vocabulary
        self._tuned: tuple[int, ...] = ()
        self._trials: list[_Trial] = []
        if rows.head.rows < FEWEST_ROWS:
            return
        most = max(5 * _FEWEST_QUERIES, rows.head.rows // _ROWS_A_QUERY)
        anchors = _ANCHORS | ({extra_k: min(1, extra_k**-0.45)} if extra_k else {})
        self._anchors = {k: anchors[k] for k in sorted(anchors) if 8 * k <= rows.head.rows}
        shapes, sample_of = set(_MOST_MADE), _sampler(rows, manifest)
        if queries:
            given = sample_of(queries if extra_k else queries[: 2 * most])
            counts = np.bincount(given.shapes(), minlength=layout.SHAPES)
            served = tuple(np.flatnonzero(counts >= _LEAST_SHARE * len(given)).tolist())
            self._trials.append(_Trial(served, given, None, {}))
            self._tuned, shapes = served, shapes - set(served)
        for shape in sorted(shapes):
            count = max(_FEWEST_QUERIES, _MOST_MADE[shape] * min(most, 400) // 400)
            made, sources = samples.from_rows(rows, shape, count)
            allowed = bitmaps.without(bitmaps.full(rows.head.rows), np.array(sources, np.int64))
            if made:
                self._trials.append(_Trial((shape,), sample_of(made), allowed, {}))

    def keys(self) -> Ints:
        """The lists that the queries read."""
        keys = [trial.sample.keys ^ flip for trial in self._trials for flip in (0, 1)]
        return np.concatenate([np.empty(0, np.int64), *keys])

    def find_truths(self, segment: Segment, work: Work) -> None:
        jobs = []
        for trial in self._trials:
            counts = {k: self._count(trial, k) for k in self._anchors}
            trial.truths.update(
                {k: (np.zeros(n), np.zeros(n, np.int64)) for k, n in counts.items()}
            )
            jobs += [(trial, query) for query in range(max(counts.values()))]

        def find(searcher: Searcher, piece: tuple[int, int]) -> None:
            for trial, query in jobs[slice(*piece)]:
                asked = [k for k, (floors, _) in trial.truths.items() if query < len(floors)]
                knobs = Knobs(reach=effort_levels.usual_reach(max(asked) / segment.head.rows))
                plan = self._plan(segment, trial, layout.BOUND, knobs, max(asked))
                scores, sizes = _search(searcher, plan, trial.sample, query, 1)
                for k in asked:
                    size = trial.truths[k][1][query] = min(k, sizes[0])
                    trial.truths[k][0][query] = scores[0, size - 1] if size else 0

        work.share_out(ranges(len(jobs), 4), lambda: partial(find, Searcher()))

    def fit(self, segment: Segment, work: Work) -> Segment:
        """The segment with its curves."""
        anchors: dict[tuple[int, int], Anchor] = {}

        def climb(searcher: Searcher, job: tuple[int, int]) -> None:
            trial, k = self._trials[job[0]], job[1]
            reach = _reach(segment, trial, k)
            measure = partial(self._measure, searcher, segment, trial, k, reach)
            sums = tuple(
                _climb_accumulation(measure, effort_levels.accumulation_rungs(segment.head))
            )
            can_traverse = segment.head.postings and k <= _MOST_TRAVERSED
            walks = tuple(_climb_traversal(measure, sums)) if can_traverse else ()
            anchors[job] = Anchor(k, reach, sums, walks)

        jobs = [(i, k) for i, trial in enumerate(self._trials) for k in trial.truths]
        jobs.sort(key=lambda job: -len(self._trials[job[0]].sample))
        work.share_out(jobs, lambda: partial(climb, Searcher()))
        tables: list[tuple[Anchor, ...]] = [()] * layout.SHAPES
        for i, trial in enumerate(self._trials):
            for shape in trial.shapes:
                tables[shape] = tuple(anchors[i, k] for k in trial.truths)
        head = replace(segment.head, tables=tuple(tables), tuned=self._tuned)
        return Segment(head, segment.arrays)

    def _count(self, trial: _Trial, k: int) -> int:
        # The app's own queries are worth measuring closely.
        share = self._anchors[k] * (1 if trial.allowed is not None else 6)
        return min(len(trial.sample), max(_FEWEST_QUERIES, int(share * len(trial.sample))))

    def _plan(self, segment: Segment, trial: _Trial, method: int, knobs: Knobs, k: int) -> Plan:
        steps = pack_step(segment, trial.allowed, method, knobs) * layout.SHAPES
        head = segment.head
        return Plan(steps, k, self._vocabulary, head.largest, head.signed, (segment, trial))

    def _measure(
        self,
        searcher: Searcher,
        segment: Segment,
        trial: _Trial,
        k: int,
        reach: float,
        method: int,
        rung: int,
    ) -> tuple[float, float, float]:
        """The mean loss, the most that it is likely to be, and the nanoseconds a query."""
        floors, wanted = trial.truths[k]
        knobs = effort_levels.knobs_at(method, rung, segment.head, trial.shapes[-1], k, reach)
        plan, before = (
            self._plan(segment, trial, method, knobs._replace(refusals=0.1), k),
            searcher.lines(),
        )
        scores, sizes = _search(searcher, plan, trial.sample, 0, len(floors))
        cost = sum(_LINE_COSTS[x] * (lines - before[x]) for x, lines in searcher.lines().items())
        is_right = scores >= (floors - TIE * np.abs(floors))[:, None]
        right = (is_right & (np.arange(k) < sizes[:, None])).sum(axis=1)
        losses = (wanted - np.minimum(right, wanted)) / max(wanted.mean(), 1e-9)
        error = float(losses.std()) / math.sqrt(len(losses))
        # Losses come from few queries, so a sample may by chance have none of them.
        unseen = 0.5 / len(losses) / min(k, 5)
        mean = float(losses.mean())
        return mean, mean + max(_CAUTION * error, unseen), cost / len(losses)


def _climb_accumulation(measure: _Measure, rungs: int) -> Iterator[tuple[float, float]]:
    """Its loss and cost at each rung."""
    mean, loss, cost = measure(layout.ACCUMULATE, 0)
    yield loss, cost
    for rung in range(1, rungs):
        if mean > _SMALL_LOSS:
            mean, likely, cost = measure(layout.ACCUMULATE, rung)
            loss = min(loss, max(likely, _STEEPEST * loss))
        else:
            # It has no ceiling, so its loss keeps falling where it is too small to measure.
            loss, cost = loss * 0.55, cost * 1.3
        yield loss, cost


def _climb_traversal(measure: _Measure, rival: Curve) -> Iterator[tuple[float, float]]:
    """Its loss and cost at each rung, until accumulation is plainly cheaper."""
    loss = 1.0
    for rung in range(effort_levels.TRAVERSAL_RUNGS):
        mean, likely, cost = measure(layout.TRAVERSE, rung)
        loss = min(loss, max(likely, _STEEPEST * loss)) if rung else likely
        yield loss, cost
        other = effort_for(rival, loss / 2)
        if mean <= _SMALL_LOSS or (other and other[1] < cost):
            return


def _search(
    searcher: Searcher, plan: Plan, sample: Sample, first: int, count: int
) -> tuple[NDArray[np.float64], Ints]:
    """The scores of each query's hits, and how many it has."""
    sizes, hits = np.empty(count, np.int64), np.zeros((count, plan.k, HIT_BYTES // 8))
    searcher.search_many(plan, (sample.starts[first:], sample.terms, sample.weights), sizes, hits)
    return hits[:, :, 0], sizes


def _reach(segment: Segment, trial: _Trial, k: int) -> float:
    sample, floors = trial.sample, trial.truths[k][0]
    heaviest = np.empty(len(sample.terms))
    accumulator.heaviest_weights(segment.address, sample.keys, len(heaviest), heaviest)
    norms = np.sqrt(sample.sums((heaviest * sample.weights) ** 2))[: len(floors)]
    usable = (floors > 0) & (norms > 0)
    if not usable.any():
        return effort_levels.usual_reach(k / segment.head.rows)
    return _GUESS * float(np.median(floors[usable] / norms[usable]))


def _sampler(rows: Segment, manifest: Manifest) -> Callable[[Sequence[Vector]], Sample]:
    """Gives queries the weights that a search would, from which their shapes follow."""
    if not manifest.settings.idf:
        return Sample.of
    frequencies, count = np.zeros(manifest.vocabulary, np.int64), rows.head.rows
    tally(rows.address, np.arange(count), count, 1, frequencies)

    def sample_of(queries: Sequence[Vector]) -> Sample:
        sample = Sample.of(queries)
        return sample.times(bm25_idf(count, frequencies[sample.terms]))

    return sample_of


def bm25_idf(records: int, frequencies: Ints) -> NDArray[np.float64]:
    return np.log1p((records - frequencies + 0.5) / (frequencies + 0.5))
