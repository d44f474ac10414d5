"""Gives every row a likely upper bound on its dense score, by scanning the codes.

A code estimates a score without bias, and with an error that is close to normal and has a known
size. A row's *bound* is its estimate plus a *margin* of so many standard errors. Rows that have no
codes, or too few of which pass the filter, get their exact scores as bounds.
"""

from typing import Final, final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base import bits, segments
from swdb_native.base.memory import Scratch
from swdb_native.dense import codes
from swdb_native.dense.codes import CODE_ROWS
from swdb_native.dense.rotation import Rotation
from swdb_native.kernels.offsets import (
    NO_BOUND,
    PROBE_ALONG,
    PROBE_BASE,
    PROBE_LEVELS,
    PROBE_OFFSET,
    PROBE_STEP,
    PROBE_TOP_LEVEL,
)
from swdb_native.plans import steps
from swdb_native.rows.rows import dense_address, verified_row
from swdb_native.scoring.mix import Mix

# The signs of a rotated vector miss this share of its squared length, which is 1 - 2 / pi.
_MISSED_SHARE: Final = 0.3634
# This is added to every bound, and covers the rounding of a float32.
_ROUNDING: Final = 4e-6
_TINY: Final = 1e-12
# A margin of this size or more asks for exact scores.
EXACT_MARGIN: Final = 100.0


@final
class Bounds:
    """Bounds are f32 in multiples of the mix's `unit`. A row without a dense vector has NaN."""

    def __init__(self, mix: Mix) -> None:
        self.mix = mix
        self.rotation = Rotation()
        self.memory = Scratch()
        self.probe_memory = Scratch()
        self.bounds: i64 = 0  # This is indexed by a row's number in the plan.
        self.peaks: i64 = 0  # This has the largest bound of each block.
        self.probe: i64 = 0  # This is the query in the form that the kernel takes.
        self.aside: i64 = 0  # This has the f64 of the query's part at right angles to a centre.
        self.longest = 0.0  # No vector that a segment holds or has held is longer than this.

    def reserve(self, numbers: i64) -> None:
        self.rotation.reserve(self.mix.size)
        self.bounds = self.memory.reserve(4 * numbers + 4 * codes.block_count(numbers))
        self.peaks = self.bounds + 4 * numbers
        self.aside = self.probe_memory.reserve(PROBE_LEVELS + 12 * self.rotation.width)
        self.probe = self.aside + 8 * self.rotation.width

    def start(self, query: i64, longest: float) -> None:
        """Takes the f32 of the query that the mix has loaded."""
        norm = self.mix.norm if self.mix.norm > 0 else 1.0
        self.longest = longest if longest > 0 else 1.0
        self.mix.unit = 1.0 if self.mix.is_cosine else norm * self.longest
        self.mix.bounds = self.bounds
        self.rotation.clear()
        self.rotation.add(query, c.ratio(1.0, norm))
        self.rotation.rotate()

    def of(self, number: i64) -> float:
        return c.f32(self.bounds, number)

    def peaks_of(self, step: i64) -> i64:
        return self.peaks + 4 * codes.block_count(steps.first_number(step))

    def add_segment(self, step: i64, margin: float) -> None:
        segment, width = steps.segment(step), self.rotation.width
        if (
            margin >= EXACT_MARGIN
            or steps.method(step) == steps.SCAN
            or not segments.codes(segment)
        ):
            self.add_exact_scores(step)
            return
        self.write_probe(segment, margin)
        bounds, blocks = self.bounds + 4 * steps.first_number(step), blocks_of(step)
        first: i64 = 0
        while first < blocks:
            count = c.least(codes.blocks_in_chunk(width), blocks - first)
            start = c.at(segments.codes(segment), codes.block_offset(first, width))
            out, peaks = bounds + 4 * CODE_ROWS * first, self.peaks_of(step) + 4 * first
            c.bound_codes(self.probe, width >> 3, start, count, out, peaks)
            first += count

    def add_exact_scores(self, step: i64) -> None:
        segment, per_unit = steps.segment(step), c.ratio(1.0, self.mix.unit)
        bounds = self.bounds + 4 * steps.first_number(step)
        c.fill(bounds, 255, 4 * CODE_ROWS * blocks_of(step))  # These bits are a NaN.
        for block in range(blocks_of(step)):
            peak = c.real(NO_BOUND)
            word = bits.allowed_word(steps.allowed(step), segments.row_count(segment), block)
            while word:
                i = CODE_ROWS * block + c.lowest_bit(word)
                word &= word - 1
                row = verified_row(segment, i)
                if row and dense_address(row):
                    bound = self.mix.dense_score(row) * per_unit + _ROUNDING
                    c.put_f32(bounds, i, bound)
                    peak = bound if bound > peak else peak
            c.put_f32(self.peaks_of(step), block, peak)

    def write_probe(self, segment: i64, margin: float) -> None:
        """Splits the query into a multiple of the centre, which needs no estimate, and the rest."""
        query, centre, width = self.rotation.values, codes.centre_of(segment), self.rotation.width
        base, centre_squares, squares = 0.0, _TINY, 0.0
        for i in range(width):
            base += c.f64(query, i) * c.f64(centre, i)
            centre_squares += c.f64(centre, i) * c.f64(centre, i)
        along = c.ratio(base, centre_squares)
        for i in range(width):
            value = c.f64(query, i) - along * c.f64(centre, i)
            c.put_f64(self.aside, i, value)
            squares += value * value
        step = self.level_step()
        least = self.write_levels(c.ratio(1.0, step))
        # Rounding to levels adds an error for every four values, with a variance of a twelfth.
        error = c.root(_MISSED_SHARE * squares + step * step * c.real(width) * (1 / 48))
        scale = 1.0 if self.mix.is_cosine else c.ratio(codes.divisor_of(segment), self.longest)
        c.put_f32(self.probe + PROBE_STEP, 0, scale * step)
        c.put_f32(self.probe + PROBE_OFFSET, 0, scale * (least + margin * error))
        c.put_f32(self.probe + PROBE_ALONG, 0, scale * along)
        c.put_f32(self.probe + PROBE_BASE, 0, scale * base + _ROUNDING)

    def level_step(self) -> float:
        widest = _TINY
        for group in range(self.rotation.width >> 2):
            spread = _spread(self.aside + 32 * group)
            widest = spread if spread > widest else widest
        return widest * (1 / PROBE_TOP_LEVEL)

    def write_levels(self, per_level: float) -> float:
        """For every four values, writes the level of their sum under each of 16 choices of sign.

        Returns what must be added to the sum of a code's levels, to make up for their rounding on
        average and for their start at 0.
        """
        total: i64 = 0
        for group in range(self.rotation.width >> 2):
            values, levels = self.aside + 32 * group, self.probe + PROBE_LEVELS + 16 * group
            for signs in range(i64(16)):
                value = 0.0
                for j in range(i64(4)):
                    value += c.f64(values, j) * c.real(2 * (signs >> j & 1) - 1)
                level = c.whole(value * per_level + 0.5 * (PROBE_TOP_LEVEL + 1))
                c.put_u8(levels, signs, level)
                total += level
        return c.ratio(c.real(-total), 16 * per_level)


def _spread(values: i64) -> float:
    """Returns how far the largest sum of four values with signs lies above the smallest."""
    total = 0.0
    for j in range(i64(4)):
        total += abs(c.f64(values, j))
    return 2 * total


def blocks_of(step: i64) -> i64:
    return codes.block_count(segments.row_count(steps.segment(step)))
