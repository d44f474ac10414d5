import numpy as np
import pytest
from model import random_vectors
from segment_building import segment_of

from swdb_native.postings import inversion


@pytest.mark.parametrize("count", [0, 1, 3, 300])
def test_the_rows_that_have_each_term_are_counted(count):
    vectors = random_vectors(count, 200, 400, 30, signed=True)
    segment = segment_of(vectors)
    terms, counts = np.random.default_rng(count).permutation(500)[:count], np.full(count, -1)
    inversion.count_rows_with(segment.address, terms, count, counts)
    assert counts.tolist() == [sum(term in x for x in vectors) for term in terms.tolist()]
