"""A search skips the windows that have no allowed row, and never one that has any."""

import numpy as np
import pytest
import scipy.sparse as sp
from model import filled

from swdb_native.impacts.lists import WINDOW_ROWS


@pytest.mark.parametrize("count", [64, 65, 127, 128, 129])
def test_the_only_allowed_row_is_found_wherever_it_lies(db, count):
    docs = filled(db, "flat", range(count), [{1: 1.0}] * count)
    for id in range(count):
        assert [hit.id for hit in docs.search({1: 1.0}, where={"$id": id})] == [id]


def test_allowed_rows_are_found_on_both_sides_of_a_windows_edge(db):
    count = WINDOW_ROWS + 100
    weights = 1 + np.random.default_rng(0).permutation(count).astype(np.float32)
    docs = filled(db, "flat", range(count), sp.csr_array(weights[:, None]))
    # With fewer allowed rows than these, a search would score them all and use no window.
    many = list(range(1000, 1400))
    for few in (WINDOW_ROWS - 1, WINDOW_ROWS, WINDOW_ROWS + 64, count - 1):
        allowed = [*many, few]
        hits = docs.search({0: 1.0}, len(allowed), where={"$id": {"$in": allowed}})
        assert [hit.id for hit in hits] == sorted(allowed, key=lambda id: -weights[id])
