import numpy as np
import pytest

from swdb_native.base.memory import address_of
from swdb_native.impacts.doubt import doubt


@pytest.mark.parametrize("count", [1, 17, 300])
def test_doubt_weighs_the_late_candidates_that_come_near_the_kth_best(count, kernels):
    room = np.random.default_rng(count).normal(0.8, 0.4, count + 64).astype(np.float32)
    room[0], spare = 1, np.empty(count + 64, np.uint32)
    estimates, k = room[:count], min(count, 10)
    kth = float(np.sort(estimates)[-k])
    lateness = np.arange(1, count + 1) / count
    expected = lateness**2 @ np.clip(estimates / kth, 0, 1) ** 32 / np.sqrt(count * k)
    found = doubt(address_of(room), count, k, kth, address_of(spare))
    assert found == pytest.approx(expected, 0.01)
