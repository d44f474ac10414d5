import tracemalloc

import pytest
from model import random_vectors
from segment_building import segment_of

from swdb.indexing.impacts import build_flat
from swdb.system.work import Work


@pytest.mark.parametrize("vectors", [random_vectors(1, 128, 500, 20, signed=True), [{}, {}]])
def test_a_large_vocabulary_changes_neither_a_flat_segment_nor_the_memory_to_build_it(vectors):
    rows = segment_of(vectors)
    wanted = build_flat(rows, 500, Work())
    tracemalloc.start()
    try:
        built = build_flat(rows, 3_000_000, Work())
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert built.stored_head() == wanted.stored_head()
    assert peak < 1 << 20
