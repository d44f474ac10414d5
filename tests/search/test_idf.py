import random
import tracemalloc
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse
from model import filled, random_vectors

EVERY_TERM = [dict.fromkeys(range(200), 1.0)]


def test_frequencies_follow_deletes_in_old_and_new_states_alike(db, kind):
    def expected():
        counts = Counter(term for record in docs.scan() for term in record.vector)
        return {term: counts[term] for term in range(200)}

    def delete_and_count():
        docs.delete(chance.sample(range(300), 20))
        assert docs.frequencies(EVERY_TERM) == expected()

    docs, chance = filled(db, kind, range(300), random_vectors(1, 300)), random.Random(1)
    delete_and_count()
    with ThreadPoolExecutor(1) as other, db.snapshot():
        for _ in range(5):
            other.submit(delete_and_count).result()
            assert docs.frequencies(EVERY_TERM) == expected()


@pytest.mark.unchecked
def test_an_update_and_a_search_allocate_nothing_for_each_term_of_the_vocabulary(db):
    docs, size = db.collection(index="flat", idf=True), 200_000
    starts = np.arange(0, size + 1, 100)
    docs.add(range(2000), scipy.sparse.csr_array((np.ones(size), np.arange(size), starts)))
    docs.search({5: 1.0})
    tracemalloc.start()
    try:
        docs.update(0, metadata={"seen": True})
        assert docs.search({5: 1.0})[0].id == 0
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 4 * size
