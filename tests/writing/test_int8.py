import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from model import assert_exact, filled, random_vectors, scores

import swdb

weights = st.floats(width=32, allow_nan=False, allow_infinity=False).filter(bool)


@settings(max_examples=30)
@given(st.lists(st.dictionaries(st.integers(0, 9), weights | weights.map(abs)), min_size=10))
def test_any_weight_is_kept_within_half_a_percent_and_storing_it_again_changes_nothing(vectors):
    with swdb.open(maintenance="manual") as db:
        docs = db.collection(precision="int8")
        docs.add(range(len(vectors)), vectors)
        stored = [record.vector for record in docs.scan()]
        for given_vector, vector in zip(vectors, stored, strict=True):
            error = 0.005 * max(map(abs, given_vector.values()), default=0)
            assert vector == pytest.approx(given_vector, rel=0, abs=error)
            assert all(np.sign(vector[term]) == np.sign(x) for term, x in given_vector.items())
        for id, vector in enumerate(stored):
            # Below this, a stored weight is not a float32, and is rounded on its way back in.
            if max(map(abs, vector.values()), default=1) > 1e-37:
                docs.update(id, metadata={"seen": True})
        assert [record.vector for record in docs.scan()] == stored
        assert db.check() == []


@pytest.mark.parametrize("signed", [False, True])
def test_scores_are_exact_for_the_stored_weights(db, kind, kernels, signed):
    vectors = random_vectors(1, 300, signed=signed)
    docs = filled(db, kind, range(300), vectors, precision="int8")
    for query in random_vectors(2, 5, signed=signed):
        assert_exact(docs.search(query, recall=1.0), scores(docs.scan(), query), 10)
