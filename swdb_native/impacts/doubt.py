"""Judges whether a search has tried enough candidates, from the candidates' own estimates.

Candidates are tried in order of their sums. If the late ones still come near the k-th best, the
sums rank this query's rows badly, and more hits are likely to follow. The *doubt* measures that:

    the sum over the candidates i = 1 to n of (i / n) ** 2 * min(1, estimate / k-th best) ** 32,
    divided by the square root of n * k

A candidate that is 2% under the k-th best counts for half, and one that is 10% under for a 29th.
Of the forms that were tried, this one predicted the loss best across unlike kinds of data.
"""

from typing import Final

from mypy_extensions import i64

from swdb_native import kernels as c

# Candidates under this share of the k-th best add too little to matter.
_NEGLIGIBLE: Final = 0.78


def doubt(estimates: i64, count: i64, k: i64, kth: float, spare: i64) -> float:
    """Takes f32 estimates and the k-th best, which must be positive. `spare` has room for u32."""
    total, scale = 0.0, c.ratio(1.0, kth)
    for j in range(c.select(estimates, count, _NEGLIGIBLE * kth, spare)):
        i = c.u32(spare, j)
        # Positive floats compare as their bits do, which needs no branch.
        near = c.bits_float(c.least(c.u32(estimates, i), c.float_bits(kth))) * scale
        for _square in range(i64(5)):
            near *= near
        total += c.real((i + 1) * (i + 1)) * near
    return c.ratio(total, c.real(count) * c.real(count) * c.root(c.real(count * k)))
