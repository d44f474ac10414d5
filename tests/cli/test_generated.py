import numpy as np
import pytest

from swdb.cli.generated import TERMS, generate


@pytest.fixture(scope="module")
def sample():
    return generate(5000, 200, seed=0)


def test_documents_depend_only_on_the_row_count_and_the_seed():
    docs, _ = generate(100, 5, seed=1)
    assert (docs != generate(100, 9, seed=1)[0]).nnz == 0
    assert (docs != generate(100, 5, seed=2)[0]).nnz > 0


@pytest.mark.parametrize(("rows", "queries"), [(0, 0), (1, 0), (0, 1), (3, 2)])
def test_any_count_gives_matrices_of_that_height(rows, queries):
    assert [m.shape for m in generate(rows, queries, 0)] == [(rows, TERMS), (queries, TERMS)]


def test_vectors_have_the_shape_of_splades(sample):
    docs, queries = sample
    for matrix in sample:
        assert matrix.dtype == np.float32
        assert matrix.has_canonical_format
        assert 0 < matrix.data.min() < np.median(matrix.data) < 0.7
        assert 2 < matrix.data.max() < 3.2
    assert 110 < docs.nnz / docs.shape[0] < 130
    assert np.percentile(np.diff(queries.indptr), 5) >= 20
    assert np.diff(queries.indptr).max() <= 40
    frequencies = np.sort(np.bincount(docs.indices))[::-1]
    assert frequencies[0] > 10 * frequencies[1000] > 30 * frequencies[10_000]


def test_a_querys_best_documents_stand_out_from_the_rest(sample):
    docs, queries = sample
    scores = np.sort((queries @ docs.T).toarray(), axis=1)
    assert scores[:, -10].mean() > 2 * scores[:, -500].mean()
