"""Accumulation: adds up the heavy postings of several segments, and tries the best rows.

A pass starts from a guess at the k-th score. It ends with evidence of how good that guess was, and
of whether it has tried enough rows. If either falls short, another pass reads more of the lists.
"""

from typing import Final, final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base import segments
from swdb_native.base.memory import Scratch
from swdb_native.impacts import lists
from swdb_native.impacts.accumulator import Accumulator
from swdb_native.impacts.doubt import doubt
from swdb_native.impacts.shortlist import Shortlist
from swdb_native.plans import steps
from swdb_native.wave.candidates import LOWEST_ESTIMATE, Candidates

# The k-th score is guessed from a *pilot* search of one window in this many, or of one at least.
# With fewer windows than the second constant, a pilot would cost more than it saves.
_WINDOWS_PER_PILOT: Final = 16
_FEWEST_WINDOWS: Final = 4
# The pilot looks for at least this many hits, with this many more candidates than twice its hits.
_PILOT_HITS: Final = 3.0
_PILOT_SPARE: Final = 10
_PILOT_CUT: Final = 0.55
# Scores fall by about this power of their rank.
_SCORE_POWER: Final = -0.09
# The first windows may lack the query's topic, so the guess is at least this share of the usual.
_LOWEST_GUESS: Final = 0.7

_MOST_PASSES: Final = 3
# A pass is not trusted if the k-th score turns out to be less than this share of the guess.
_GUESS_MARGIN: Final = 0.7
# Short of that, the tolerated doubt falls by this power of the share.
_GUESS_DOUBT_POWER: Final = 3.0
# After a pass that finds fewer than k hits, the guess is multiplied by this.
_GUESS_DECAY: Final = 0.45
# After a pass that ends in doubt, the cut and the length of the shortlist are multiplied by these.
_DEEPER_CUT: Final = 0.65
_LONGER_LIST: Final = 2
# A pass reads about this many times the postings of the one before. A candidate costs as much as
# this many postings, and so does the exact score of each row if the lists are pruned.
_PASS_GROWTH: Final = 3.0
_CANDIDATE_POSTINGS: Final = 100.0
_SCORE_POSTINGS: Final = 200.0
# Pruned lists serve only if the norm of what they lack is at most this share of the guess, plus
# this multiple of the cut. A search that skips much anyway can tolerate more.
_PRUNED_SHARE: Final = 0.35
_PRUNED_PER_CUT: Final = 1.2
# The k-th sum is likely to be `_WHOLE_SHARE - _SHARE_PER_CUT * cut` of the guess, and at least the
# third constant. Sums fall by the last power of their rank. A lower threshold collects more rows
# that do not matter, and a higher one more often adds the first window twice.
_WHOLE_SHARE: Final = 0.96
_SHARE_PER_CUT: Final = 0.66
_LOWEST_SHARE: Final = 0.2
_RANK_POWER: Final = -0.125
# The first judgement comes after twice k candidates and this many more, and after at least one for
# so many postings, because they then add little to the time.
_FEWEST_TRIED: Final = 22
_POSTINGS_PER_TRIED: Final = 1000
# If the whole shortlist has this share of the k-th sum, the sums say too little about its order, so
# all of it is tried. That happens if one term outweighs the rest of the query. The k-th sum is
# taken at the second rank at least, because the best few may be outliers.
_FLAT_SHARE: Final = 0.82
_FIRST_STEADY_RANK: Final = 10
# Exact search, too, scores about this many rows for each hit, and the second number more.
_EXACT_SCORES_PER_HIT: Final = 4
_FEWEST_EXACT_SCORES: Final = 200
# The candidates then grow by a power of the excess of doubt, within these limits. Larger steps
# overshoot, and smaller ones wait more often for memory.
_GROWTH_POWER: Final = 0.3
_LEAST_GROWTH: Final = 1.2
_MOST_GROWTH: Final = 2.0
# This many sketches are fetched while the candidates before them are judged.
_SKETCHES_AHEAD: Final = 32


@final
class Accumulation:
    """Call `clear`, `add` each segment's step, and `search`. The first step has the knobs."""

    def __init__(self, sums: Accumulator, candidates: Candidates) -> None:
        self.sums = sums
        self.candidates = candidates
        self.shortlist = Shortlist(sums)
        self.memory = Scratch()
        self.steps: i64 = 0  # This has the steps' addresses.
        self.count: i64 = 0
        self.terms: i64 = 0
        # These describe the query's lists in all the segments.
        self.rows: i64 = 0
        self.norm = 0.0
        self.missing = 0.0
        self.exact_cost = 0.0
        self.has_sketches = False
        self.wanted: i64 = 0  # The last pass has tried this many rows, or gave up before them.

    def reserve(self, segment_count: i64, numbers: i64) -> None:
        self.steps = self.memory.reserve(8 * segment_count)
        self.shortlist.reserve(numbers)

    def clear(self) -> None:
        self.count = self.rows = 0
        self.norm = self.missing = self.exact_cost = 0.0
        self.has_sketches = True

    def step(self, i: i64) -> i64:
        return c.s64(self.steps, i)

    def add(self, step: i64) -> None:
        sums, segment = self.sums, steps.segment(step)
        c.put_s64(self.steps, self.count, step)
        self.count += 1
        self.terms = sums.query.size
        if steps.method(self.step(0)) == steps.ACCUMULATE:
            self.terms = c.least(steps.query_cut(self.step(0)), self.terms)
        sums.open(step, self.terms, 0)
        self.rows += segments.row_count(segment)
        self.has_sketches = self.has_sketches and segments.sketches(segment) != 0
        if sums.norm > self.norm:
            self.norm = sums.norm
        if sums.missing > self.missing:
            self.missing = sums.missing
        is_pruned = sums.missing > 0
        scan_cost = _SCORE_POSTINGS * c.real(segments.row_count(segment))
        self.exact_cost += scan_cost if is_pruned else sums.postings

    def search(self) -> bool:
        """Returns False if the segments must be searched exactly instead."""
        step, top, sums = self.step(0), self.candidates.scorer.top, self.sums
        guess = self.norm * steps.kth_ratio(step)
        listed = steps.listed(step)
        if guess <= 0 or not listed or self.exact_cost <= c.real(steps.exact_postings(step)):
            return False
        is_uncertain = steps.doubt(step) > 0 and not steps.is_tuned(step)
        if is_uncertain and lists.window_count(self.rows) >= _FEWEST_WINDOWS:
            guess = self.guess_by_pilot(guess)
        cut = steps.cut_factor(step) * guess
        for _pass in range(i64(_MOST_PASSES)):
            if self.missing > _PRUNED_SHARE * guess + _PRUNED_PER_CUT * cut:
                break
            before = sums.postings_added()
            self.candidates.clear()
            self.list_rows(guess, cut, listed)
            spent = sums.postings_added() - before
            is_sure = self.try_rows(spent)
            if (
                is_sure
                and _GUESS_MARGIN * cut <= steps.cut_factor(step) * top.floor
                and top.floor > 0
            ):
                return True
            tried = c.real(self.wanted)
            if _PASS_GROWTH * c.real(spent) + _CANDIDATE_POSTINGS * tried > self.exact_cost:
                break
            guess = top.floor if top.floor > 0 else _GUESS_DECAY * guess
            cut *= 1.0 if is_sure else _DEEPER_CUT
            if cut > steps.cut_factor(step) * guess:
                cut = steps.cut_factor(step) * guess
            if not is_sure and steps.doubt(step) > 0:
                listed *= _LONGER_LIST
        return False

    def guess_by_pilot(self, usual: float) -> float:
        """Extrapolates the k-th score from the best few rows of the first windows."""
        step, candidates = self.step(0), self.candidates
        windows = c.most(1, c.quotient(lists.window_count(self.rows), _WINDOWS_PER_PILOT))
        rows = c.least(windows * lists.WINDOW_ROWS, segments.row_count(steps.segment(step)))
        share = c.ratio(c.real(rows), c.real(self.rows))
        hits = c.real(candidates.best.k) * share
        rank = c.whole(hits if hits > _PILOT_HITS else _PILOT_HITS)
        listed, cut = 2 * rank + _PILOT_SPARE, _PILOT_CUT * usual
        likely = _LOWEST_GUESS * self.likely_sum(usual, 0.0, c.ratio(c.real(listed), share))
        self.shortlist.start(rows, listed, 1.0, usual, likely)
        self.add_segment(step, cut, rows)
        self.shortlist.sort()
        self.estimate(c.least(listed, self.shortlist.size), False)
        found = c.ratio(candidates.ranked(rank), candidates.query.unit)
        guess = found * c.power(c.ratio(hits, c.real(rank)), _SCORE_POWER)
        return guess if guess > _LOWEST_GUESS * usual else _LOWEST_GUESS * usual

    def likely_sum(self, guess: float, cut: float, rank: float) -> float:
        """Returns a low estimate of the sum that has a rank, as a share of the guess."""
        share = _WHOLE_SHARE - _SHARE_PER_CUT * c.ratio(cut, guess)
        depth = c.ratio(rank, c.real(self.candidates.best.k))
        return (share if share > _LOWEST_SHARE else _LOWEST_SHARE) * c.power(depth, _RANK_POWER)

    def list_rows(self, guess: float, cut: float, listed: i64) -> None:
        factor = steps.sum_factor(self.step(0))
        likely = factor * self.likely_sum(guess, cut, c.real(listed))
        self.shortlist.start(self.rows, listed, factor, guess, likely)
        for i in range(self.count):
            self.add_segment(self.step(i), cut, segments.row_count(steps.segment(self.step(i))))
        self.shortlist.sort()

    def add_segment(self, step: i64, cut: float, rows: i64) -> None:
        if self.sums.segment != steps.segment(step):
            self.sums.open(step, self.terms, 0)
        self.sums.rewind(cut)
        self.shortlist.add_segment(step, rows)

    def sketch_factor(self) -> float:
        return steps.sketch_factor(self.step(0)) if self.has_sketches else 0.0

    def try_rows(self, postings: i64) -> bool:
        """Tries the listed rows, best first. Returns whether little doubt was left at the end."""
        step, candidates, size = self.step(0), self.candidates, self.shortlist.size
        factor, k = self.sketch_factor(), candidates.best.k
        excess = 0.0
        end = size
        if steps.doubt(step) > 0:
            end = c.most(2 * k + _FEWEST_TRIED, c.quotient(postings, _POSTINGS_PER_TRIED))
            if self.shortlist.is_flat(c.most(k, _FIRST_STEADY_RANK), _FLAT_SHARE):
                end = size
        self.wanted = 0
        while candidates.seen.size < size:
            self.wanted = c.least(end, size)
            more = self.wanted - _EXACT_SCORES_PER_HIT * k - _FEWEST_EXACT_SCORES
            if steps.doubt(step) > 0 and _CANDIDATE_POSTINGS * c.real(more) > self.exact_cost:
                return False
            self.estimate(self.wanted, True)
            excess = self.excess_doubt() if steps.doubt(step) > 0 else 0.0
            if excess <= 1:
                break
            growth = c.power(excess, _GROWTH_POWER)
            growth = growth if growth < _MOST_GROWTH else _MOST_GROWTH
            end = c.whole(c.real(end) * (growth if growth > _LEAST_GROWTH else _LEAST_GROWTH))
        candidates.score_best(factor, steps.sketch_errors(step))
        return excess <= 1 and candidates.best.floor >= LOWEST_ESTIMATE * c.real(i64(factor > 0))

    def estimate(self, end: i64, may_go_on: bool) -> None:
        """Estimates the listed rows up to this one."""
        candidates, numbers = self.candidates, self.shortlist.numbers
        for i in range(candidates.seen.size, end):
            candidates.seen.add(c.u32(numbers, i))
        if self.sketch_factor() > 0:
            ahead = _SKETCHES_AHEAD * i64(may_go_on)
            for i in range(end, c.least(end + ahead, self.shortlist.size)):
                candidates.fetch_sketch(c.u32(numbers, i))
            candidates.estimate_all()
        else:
            candidates.score_all()

    def excess_doubt(self) -> float:
        """Returns the doubt, as a multiple of what is tolerated."""
        step, candidates = self.step(0), self.candidates
        best, tolerated = candidates.best, steps.doubt(step)
        if best.floor <= 0:
            return 1e9
        kth = c.ratio(best.floor, candidates.query.unit)
        if steps.is_tuned(step) and not steps.is_like_tuned(step, self.norm, kth):
            tolerated = steps.untuned_doubt(step)
        if kth < self.shortlist.guess:
            tolerated *= c.power(c.ratio(kth, self.shortlist.guess), _GUESS_DOUBT_POWER)
        size = candidates.seen.size
        return c.ratio(
            doubt(candidates.estimates, size, best.k, best.floor, candidates.passed), tolerated
        )
