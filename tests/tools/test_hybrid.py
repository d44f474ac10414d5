"""The benchmarks of dense and hybrid search, and their reference."""

import re
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

from tools.bench import derive
from tools.bench.corpus import unit_rows, write_csr
from tools.bench.hybrid.reference import Ranking, best_of
from tools.bench.recall import Truth

SPARSE = np.array([4, 0, 2, 1], np.float32)
COSINES = np.array([-0.2, 0.6, 0.2, -0.6], np.float32)


@pytest.fixture
def bench(run_bench):
    """Runs a benchmark on 200 records and 12 queries."""
    rng = np.random.default_rng(0)
    for name, count in (("docs", 200), ("queries", 12)):
        write_csr(Path(f"{name}.csr"), sp.random_array((count, 50), density=0.3, rng=rng).tocsr())
        np.save(f"{name}.npy", rng.standard_normal((count, 32), np.float32))
    return lambda name, *options: run_bench(name, "docs.csr", "queries.csr", "--passes=1", *options)


@pytest.mark.parametrize(
    ("ranking", "expected"),
    [
        (Ranking("sparse"), [4, -np.inf, 2, 1]),
        (Ranking("scores", alpha=0.8), [0.6, 0.8, 0.7, 0.25]),
        (Ranking("rrf", constant=1), [1 / 2 + 1 / 4, 1 / 2, 1 / 3 + 1 / 3, 1 / 4 + 1 / 5]),
        (Ranking("rrf", constant=1, depth=1), [1 / 2, 1 / 2, 0, 0]),
    ],
)
def test_the_reference_scores_as_each_ranking_is_defined(ranking, expected):
    assert ranking.scores(SPARSE, COSINES).tolist() == pytest.approx(expected)


def test_only_a_rounding_error_is_a_tie_and_a_row_without_a_score_is_no_hit():
    scores = np.array([-0.5, -0.500001, -0.5001, -np.inf], np.float32)
    assert best_of(scores, 1, np.array([7, 8, 9, 10])) == Truth(frozenset({7, 8}), 1)
    assert best_of(scores, 10) == Truth(frozenset({0, 1, 2}), 3)


def test_derived_vectors_are_as_predictable_from_the_sparse_ones_as_the_real_ones():
    rng = np.random.default_rng(0)
    sparse = sp.random_array((4000, 40), density=0.2, dtype=np.float32, rng=rng).tocsr()
    # The embeddings tell nothing of the true meanings, which the regression has to learn.
    tokens, meanings = rng.standard_normal((2, 40, 16), np.float32)
    signal = unit_rows(sparse @ meanings)
    real = unit_rows(signal + 0.7 * unit_rows(rng.standard_normal((4000, 16), np.float32)))
    derived = derive.fit(sparse, real, tokens, learned=3000).apply(sparse[3000:], seed=0)
    agreements = [(x * signal[3000:]).sum(axis=1).mean() for x in (derived, real[3000:])]
    assert agreements[0] == pytest.approx(agreements[1], abs=0.05)


@pytest.mark.parametrize(
    ("system", "library", "rankings"),
    [("swdb", "swdb", 2), ("qdrant", "qdrant_edge", 3), ("zvec", "zvec", 3)],
)
def test_each_system_finds_the_true_result_of_its_own_fusion(bench, system, library, rankings):
    pytest.importorskip(library)
    rows = bench("hybrid", "--systems", system, "--recalls=98")
    recalls = [float(re.findall(r"[\d.]+", row[4])[-1]) for row in rows if row[0] == "98%"]
    assert len(recalls) == rankings
    assert min(recalls) >= 98


def test_exact_searches_agree_with_the_reference_under_deletes_and_filters(bench):
    rows = bench("dense", "--recalls=100", "--sizes=50")
    cases = [row for row in rows[2:] if len(row) == 3]
    assert len(cases) == 12
    assert {row[2] for row in cases} == {"1.000"}
    assert [row[0] for row in rows[-2:]] == ["50", "200"]


def test_the_groups_found_are_those_of_the_reference(bench):
    _, _, *rows = bench("groups")
    assert [row[0] for row in rows] == ["unrelated"] * 3 + ["similar"] * 3
    assert min(float(recall) for row in rows for recall in row[3:5]) >= 0.95
