"""Measures what each method loses and costs at each effort level, against exact search."""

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
from swdb.segments.curves import Curve, Curves, effort_for
from swdb.segments.segment import Segment
from swdb.segments.steps import pack_step
from swdb.storage.manifest import Manifest
from swdb.system.work import Work, ranges
from swdb_native.impacts import accumulator
from swdb_native.plans.plan import Plan
from swdb_native.plans.shapes import DOCUMENT, EXPANDED, KEYWORDS, SHAPES
from swdb_native.plans.steps import ACCUMULATE, BOUND, TRAVERSE, Knobs
from swdb_native.postings import inversion
from swdb_native.postings.frequencies import idf_of
from swdb_native.scoring.top import HIT_BYTES, scores_in
from swdb_native.search.searcher import Searcher

# Below this many rows, exact search is as fast as any other, so there is nothing to calibrate.
FEWEST_ROWS: Final = 2_000
# A hit whose score is within this share of the true k-th score is tied with it.
TIE: Final = 1e-3

# More queries measure a loss more closely, so that searches need less margin, but slow a build.
# Each k that is measured uses this share of them, because a query with many hits says more.
_QUERY_SHARES: Final = {1: 1.0, 10: 0.6, 100: 0.16, 1000: 0.04}
# The k that `tune` is given uses this power of itself as its share.
_QUERY_SHARE_POWER: Final = -0.45
# The app's own queries are worth measuring closely, so their shares are this many times as large,
# and a merge takes this many times as many of them as it would make.
_OWN_SHARE_FACTOR: Final = 6
_OWN_COUNT_FACTOR: Final = 2
# A segment makes one expanded query for so many rows, within these limits. It makes the other
# shapes in proportion, and measures no k with fewer than `_FEWEST_QUERIES`.
_ROWS_PER_QUERY: Final = 450
_FEWEST_MADE: Final = 40
_MOST_MADE: Final = {KEYWORDS: 150, EXPANDED: 400, DOCUMENT: 30}
_FEWEST_QUERIES: Final = 8
# The app's queries stand for each shape that at least this share of them has.
_LEAST_SHARE: Final = 0.05
# A k is measured only if the segment has this many rows for each hit.
_ROWS_PER_HIT: Final = 8
# For more hits than this, accumulation is always faster than traversal.
_MOST_TRAVERSED: Final = 300
# One piece of work finds the exact answers to this many queries.
_PIECE_QUERIES: Final = 4

# The loss on the app's queries is recorded this many standard errors above its mean. More would
# miss fewer targets, and make searches slower.
_CAUTION: Final = 1.7
# Queries made from rows only check that the usual effort is enough, so chance must not raise it.
# Their loss is recorded this many standard errors under its mean, and at least the second constant.
_BENEFIT: Final = 1.0
_LEAST_LOSS: Final = 1e-4
# Losses come from a few queries, which a sample may lack by chance. So the margin is at least this
# many lost hits, where a query counts for no more hits than the second constant.
_UNSEEN_HITS: Final = 0.5
_INDEPENDENT_HITS: Final = 5
# For the same reason, a level's loss is taken to be at least this share of the previous level's.
_STEEPEST: Final = 0.4
# Measuring stops at this loss. Accumulation's later levels are extrapolated by these ratios.
_SMALL_LOSS: Final = 0.004
_LOSS_RATIO: Final = 0.55
_COST_RATIO: Final = 1.2
# These are the rough nanoseconds that a cache line of each structure takes, with the work on it.
_LINE_COSTS: Final = {"summaries": 28, "sketches": 22, "impacts": 26, "sums": 1, "rows": 18}
# While traversal is measured, the few queries that it hands over are accumulated at this effort.
_FALLBACK_EFFORT: Final = 3

_Measure: TypeAlias = Callable[[int, int], tuple[float, float, float]]


@dataclass(frozen=True, slots=True)
class _Trial:
    """Queries for some shapes. At each k, `truths` has their true k-th scores and hit counts."""

    shapes: tuple[int, ...]
    sample: Sample
    allowed: Bitmap | None
    truths: dict[int, tuple[NDArray[np.float64], Ints]]

    @property
    def is_own(self) -> bool:
        """Whether these are the app's queries. Those made from rows must not find those rows."""
        return self.allowed is None


class Calibration:
    """Draws queries from the rows. Then call `find_truths` on whole lists, and finally `fit`."""

    def __init__(
        self,
        rows: Segment,
        manifest: Manifest,
        queries: Sequence[Vector],
        extra_k: int | None = None,
    ) -> None:
        """`tune` passes `extra_k`. That k is then measured too, and every query is used."""
        with importing:  # Otherwise NumPy would import these itself, in the middle of the build.
            _ = np.ma, np.random
        self._vocabulary = manifest.vocabulary
        self._tuned: tuple[int, ...] = ()
        self._trials: list[_Trial] = []
        if rows.head.rows < FEWEST_ROWS:
            return
        most = max(_FEWEST_MADE, rows.head.rows // _ROWS_PER_QUERY)
        shares = _QUERY_SHARES | ({extra_k: min(1, extra_k**_QUERY_SHARE_POWER)} if extra_k else {})
        self._shares = {k: shares[k] for k in sorted(shares) if _ROWS_PER_HIT * k <= rows.head.rows}
        shapes, sample_of = set(_MOST_MADE), _sampler(rows, manifest)
        if queries:
            given = sample_of(queries if extra_k else queries[: _OWN_COUNT_FACTOR * most])
            counts = np.bincount(given.shapes(), minlength=SHAPES)
            served = tuple(np.flatnonzero(counts >= _LEAST_SHARE * len(given)).tolist())
            self._trials.append(_Trial(served, given, None, {}))
            self._tuned, shapes = served, shapes - set(served)
        for shape in sorted(shapes):
            full = _MOST_MADE[EXPANDED]
            count = max(_FEWEST_QUERIES, _MOST_MADE[shape] * min(most, full) // full)
            made, used_rows = samples.from_rows(rows, shape, count)
            allowed = bitmaps.without(bitmaps.full(rows.head.rows), np.array(used_rows, np.int64))
            if made:
                self._trials.append(_Trial((shape,), sample_of(made), allowed, {}))

    def keys(self) -> Ints:
        """Returns the keys of the lists that the queries read."""
        keys = [trial.sample.keys ^ flip for trial in self._trials for flip in (0, 1)]
        return np.concatenate([np.empty(0, np.int64), *keys])

    def find_truths(self, segment: Segment, work: Work) -> None:
        jobs = []
        for trial in self._trials:
            counts = {k: self._count(trial, k) for k in self._shares}
            trial.truths.update(
                {k: (np.zeros(n), np.zeros(n, np.int64)) for k, n in counts.items()}
            )
            jobs += [(trial, query) for query in range(max(counts.values()))]

        def find(searcher: Searcher, piece: tuple[int, int]) -> None:
            for trial, query in jobs[slice(*piece)]:
                asked = [k for k, (floors, _) in trial.truths.items() if query < len(floors)]
                knobs = Knobs(
                    kth_ratio=effort_levels.usual_kth_ratio(max(asked) / segment.head.rows)
                )
                plan = self._plan(segment, trial, BOUND, knobs, max(asked))
                scores, sizes = _search(searcher, plan, trial.sample, query, 1)
                for k in asked:
                    size = trial.truths[k][1][query] = min(k, sizes[0])
                    trial.truths[k][0][query] = scores[0, size - 1] if size else 0

        work.share_out(ranges(len(jobs), _PIECE_QUERIES), lambda: partial(find, Searcher()))

    def fit(self, segment: Segment, work: Work) -> Segment:
        """Returns the segment with its measured curves."""
        measured: dict[tuple[int, int], Curves] = {}

        def measure_curves(searcher: Searcher, job: tuple[int, int]) -> None:
            trial, k = self._trials[job[0]], job[1]
            kth_ratio = _kth_ratio(segment, trial, k)
            measure = partial(self._measure, searcher, segment, trial, k, kth_ratio)
            accumulation = tuple(
                _accumulation_curve(measure, effort_levels.accumulation_levels(segment.head))
            )
            can_traverse = trial.is_own and segment.head.postings and k <= _MOST_TRAVERSED
            traversal = tuple(_traversal_curve(measure, accumulation)) if can_traverse else ()
            measured[job] = Curves(k, kth_ratio, accumulation, traversal)

        jobs = [(i, k) for i, trial in enumerate(self._trials) for k in trial.truths]
        jobs.sort(key=lambda job: -len(self._trials[job[0]].sample))
        work.share_out(jobs, lambda: partial(measure_curves, Searcher()))
        tables: list[tuple[Curves, ...]] = [()] * SHAPES
        for i, trial in enumerate(self._trials):
            for shape in trial.shapes:
                tables[shape] = tuple(measured[i, k] for k in trial.truths)
        head = replace(segment.head, tables=tuple(tables), tuned=self._tuned)
        return Segment(head, segment.arrays)

    def _count(self, trial: _Trial, k: int) -> int:
        share = self._shares[k] * (_OWN_SHARE_FACTOR if trial.is_own else 1)
        return min(len(trial.sample), max(_FEWEST_QUERIES, int(share * len(trial.sample))))

    def _plan(self, segment: Segment, trial: _Trial, method: int, knobs: Knobs, k: int) -> Plan:
        steps = pack_step(segment, trial.allowed, method, knobs) * SHAPES
        head = segment.head
        return Plan(steps, k, self._vocabulary, head.largest, (segment, trial))

    def _measure(
        self,
        searcher: Searcher,
        segment: Segment,
        trial: _Trial,
        k: int,
        kth_ratio: float,
        method: int,
        level: int,
    ) -> tuple[float, float, float]:
        """Returns the mean loss, the loss to record, and nanoseconds per query."""
        floors, wanted = trial.truths[k]
        head = segment.head
        if method == ACCUMULATE:
            knobs = effort_levels.accumulation(level, head, k, head.rows)
        else:
            fallback = effort_levels.accumulation(_FALLBACK_EFFORT, head, k, head.rows)
            knobs = effort_levels.traversal(level, head, trial.shapes[-1], fallback)
        knobs = knobs._replace(kth_ratio=kth_ratio)
        if trial.is_own:
            knobs = knobs._replace(is_tuned=True, untuned_doubt=knobs.doubt)
        plan = self._plan(segment, trial, method, knobs, k)
        before = searcher.lines()
        scores, sizes = _search(searcher, plan, trial.sample, 0, len(floors))
        cost = sum(_LINE_COSTS[x] * (lines - before[x]) for x, lines in searcher.lines().items())
        is_right = scores >= (floors - TIE * np.abs(floors))[:, None]
        right = (is_right & (np.arange(k) < sizes[:, None])).sum(axis=1)
        losses = (wanted - np.minimum(right, wanted)) / max(wanted.mean(), 1e-9)
        error = float(losses.std()) / math.sqrt(len(losses))
        unseen = _UNSEEN_HITS / len(losses) / min(k, _INDEPENDENT_HITS)
        mean = float(losses.mean())
        if not trial.is_own:
            return mean, max(mean - _BENEFIT * error, _LEAST_LOSS), cost / len(losses)
        return mean, mean + max(_CAUTION * error, unseen), cost / len(losses)


def _accumulation_curve(measure: _Measure, levels: int) -> Iterator[tuple[float, float]]:
    """Yields accumulation's loss and cost at each effort level."""
    mean, loss, cost = measure(ACCUMULATE, 0)
    yield loss, cost
    for level in range(1, levels):
        if mean > _SMALL_LOSS:
            mean, likely, cost = measure(ACCUMULATE, level)
            loss = min(loss, max(likely, _STEEPEST * loss))
        else:
            # Accumulation can find every hit, so its loss keeps falling below what is measurable.
            loss, cost = loss * _LOSS_RATIO, cost * _COST_RATIO
        yield loss, cost


def _traversal_curve(measure: _Measure, accumulation: Curve) -> Iterator[tuple[float, float]]:
    """Yields traversal's loss and cost at each level, until accumulation is plainly cheaper."""
    loss = 1.0
    for level in range(effort_levels.TRAVERSAL_LEVELS):
        mean, likely, cost = measure(TRAVERSE, level)
        loss = min(loss, max(likely, _STEEPEST * loss)) if level else likely
        yield loss, cost
        other = effort_for(accumulation, loss / 2)
        if mean <= _SMALL_LOSS or (other and other[1] < cost):
            return


def _search(
    searcher: Searcher, plan: Plan, sample: Sample, first: int, count: int
) -> tuple[NDArray[np.float64], Ints]:
    """Returns the scores of each query's hits, and how many hits each has."""
    sizes, hits = np.empty(count, np.int64), np.zeros((count, plan.k, HIT_BYTES), np.uint8)
    searcher.search_many(plan, (sample.starts[first:], sample.terms, sample.weights), sizes, hits)
    return scores_in(hits), sizes


def _kth_ratio(segment: Segment, trial: _Trial, k: int) -> float:
    sample, floors = trial.sample, trial.truths[k][0]
    heaviest = np.empty(len(sample.terms))
    accumulator.heaviest_weights(segment.address, sample.keys, len(heaviest), heaviest)
    norms = np.sqrt(sample.sums((heaviest * sample.weights) ** 2))[: len(floors)]
    usable = (floors > 0) & (norms > 0)
    if not usable.any():
        return effort_levels.usual_kth_ratio(k / segment.head.rows)
    return float(np.median(floors[usable] / norms[usable]))


def _sampler(rows: Segment, manifest: Manifest) -> Callable[[Sequence[Vector]], Sample]:
    """Returns a function that weights queries as a search would, which decides their shapes."""
    if not manifest.settings.idf:
        return Sample.of

    def sample_of(queries: Sequence[Vector]) -> Sample:
        sample, count = Sample.of(queries), rows.head.rows
        terms, places = np.unique(sample.terms, return_inverse=True)
        frequencies = np.zeros(len(terms), np.int64)
        inversion.count_rows_with(rows.address, terms, len(terms), frequencies)
        idf = np.array([idf_of(count, x) for x in frequencies.tolist()])
        return sample.times(idf[places])

    return sample_of
