import numpy as np
from segment_building import segment_of

from swdb.indexing.graph import add_graph
from swdb.system.work import Work
from swdb_native.wave import graph


def neighbours_of(vectors, degree, threads=1):
    segment = add_graph(segment_of(vectors), degree, Work(threads))
    rows = range(len(vectors))
    return [[graph.neighbour(segment.address, row, i) for i in range(degree)] for row in rows]


def test_rows_of_one_topic_become_neighbours_on_any_number_of_threads():
    random = np.random.default_rng(0)
    topics = [random.choice(3000, 40, replace=False).tolist() for _ in range(1000)]
    vectors = [
        {term: (40 - i) * random.uniform(0.9, 1.1) for i, term in enumerate(topics[row % 1000])}
        for row in range(5000)
    ]
    found = neighbours_of(vectors, 6)
    right = [{*x[:4], row} == {*range(row % 1000, 5000, 1000)} for row, x in enumerate(found)]
    assert np.mean(right) > 0.99
    assert neighbours_of(vectors, 6, threads=2) == found


def test_a_row_with_too_few_neighbours_is_padded_with_itself():
    vectors = [{1: 1.0}, {1: 2.0, 2: 1.0}, {}, {3: 1.0}, {1: -1.0}]
    assert neighbours_of(vectors, 2) == [[1, 0], [0, 1], [2, 2], [3, 3], [4, 4]]
