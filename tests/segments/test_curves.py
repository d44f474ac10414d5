import pytest

from swdb.segments.curves import Curves, around, effort_for

CURVE = ((0.16, 10.0), (0.04, 20.0), (0.04, 30.0), (0.01, 50.0))


@pytest.mark.parametrize(
    ("loss", "wanted"),
    [(0.5, (0, 10)), (0.08, (0.5, 15)), (0.04, (1, 20)), (0.02, (2.5, 40)), (0.009, None)],
)
def test_an_effort_is_read_off_between_levels_and_not_past_the_last(loss, wanted):
    assert effort_for(CURVE, loss) == pytest.approx(wanted)


@pytest.mark.parametrize(
    ("k", "weights"), [(1, {10: 1}), (11, {10: 1}), (100, {10: 0.5, 1000: 0.5}), (5000, {1000: 1})]
)
def test_a_k_lies_between_measured_ones_by_its_logarithm(k, weights):
    table = [Curves(k, 1.0, (), ()) for k in (10, 1000)]
    assert {curves.k: weight for curves, weight in around(table, k)} == pytest.approx(weights)
