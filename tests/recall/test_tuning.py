"""Calibration on data of every kind, and tuning on an app's own queries."""

import numpy as np
import pytest
import scipy.sparse as sp
from counting import lines_read
from model import filled, random_vectors

import swdb
from swdb.cli.generated import generate
from tools.trials import families


@pytest.fixture(scope="module")
def data():
    return generate(8000, 700, seed=2)


def segment_of(docs):
    return max(docs.stats()["segments"], key=lambda segment: segment["rows"])


def uniform(rows, terms):
    return sp.random_array((rows, 3000), density=terms / 3000, dtype=np.float32, rng=terms).tocsr()


def words(rows, length, seed):
    """Counts of words with Zipf's frequencies."""
    chosen = np.random.default_rng(seed).zipf(1.2, rows * length) % 20_000
    return sp.csr_array((np.ones(len(chosen)), (np.arange(len(chosen)) // length, chosen)))


@pytest.mark.parametrize("k", [1, 10, 100])
@pytest.mark.parametrize("recall", [0.9, 0.99])
@pytest.mark.unchecked
def test_tuned_recall_holds_on_other_queries(db, data, k, recall):
    docs = filled(db, "wave", range(8000), data[0])
    docs.tune(data[1][:300], k)
    assert docs.measure_recall(data[1][300:], k, recall=recall).recall >= recall - 0.015


def test_where_pruned_lists_cannot_work_search_falls_back_and_says_so(db):
    docs = filled(db, "wave", range(8000), uniform(8000, 80), build={"list_size": 5})
    assert "traversal" not in segment_of(docs)["methods"].values()
    assert docs.measure_recall(uniform(200, 30)).recall >= 0.94
    traversal = swdb.SearchParams(heap_factor=0.5)
    assert docs.measure_recall(uniform(200, 30), params=traversal).recall < 0.9


def test_bm25_weights_get_their_recall(db):
    counts = words(10_000, 60, seed=1)
    counts.data = 2.2 * counts.data / (counts.data + 1.2 + 0.01 * (np.arange(counts.nnz) % 50))
    docs = filled(db, "wave", range(10_000), counts, idf=True)
    for recall in (0.9, 0.99):
        assert docs.measure_recall(words(200, 6, seed=2), recall=recall).recall >= recall - 0.02


def test_tuning_outlives_merges_and_reopening_and_reaches_other_handles(db, data):
    docs = filled(db, "wave", range(4000), data[0][:4000])
    with swdb.open(db.path, readonly=True) as other:
        docs.measure_recall(data[1])
        assert not segment_of(other[docs.name])["tuned"]
        docs.tune(data[1][:100])
        assert segment_of(other[docs.name])["tuned"]
    with swdb.open(db.path, maintenance="manual") as other:
        other[docs.name].add(range(4000, 8000), data[0][4000:])
        other[docs.name].optimize()
    assert (segment_of(docs)["rows"], segment_of(docs)["tuned"]) == (8000, True)


def test_a_collection_can_be_tuned_before_it_has_records(db):
    docs = db.collection(build=swdb.BuildParams(wave_rows=1))
    named = [{f"t{term}": x for term, x in v.items()} for v in random_vectors(1, 2600)]
    docs.tune(named[:100])
    docs.add(range(2500), named[100:])
    docs.optimize()
    assert segment_of(docs)["tuned"]


def test_tuning_is_undone_with_its_transaction(db, data):
    docs = filled(db, "wave", range(3000), data[0][:3000])

    def fail():
        with db.transaction():
            docs.tune(data[1][:60])
            assert segment_of(docs)["tuned"]
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        fail()
    docs.delete(0)
    docs.optimize()
    assert not segment_of(docs)["tuned"]


@pytest.mark.parametrize(
    ("queries", "k", "cause"),
    [
        ([{1: 1}] * 49, 10, "at least 50 queries with terms, not 49"),
        ([{}] * 60, 10, "not 0"),
        ([{1: 1}] * 9 + [{999: 1}] * 60, 10, "only 9 do"),
        ([{1: 1}] * 60 + [{1: float("nan")}], 10, "query 60"),
        ([{"a": 1}] * 60, 10, "query 0: .* has int terms"),
        ([{1: 1}] * 60, 0, "k must be"),
    ],
)
def test_tuning_refuses_what_it_cannot_learn_from(db, queries, k, cause):
    with pytest.raises(swdb.InputError, match=cause):
        filled(db, "wave", range(50), random_vectors(1, 50, vocabulary=9)).tune(queries, k)


@pytest.mark.parametrize("build", [{}, {"block_size": 1}])
def test_a_query_unlike_the_tuned_ones_is_searched_with_more_care(db, data, build):
    docs = filled(db, "wave", range(8000), data[0], build=build)
    docs.tune(data[1][:300])
    _, unlike = families.frequent_terms(data[0], data[1][:200], np.random.default_rng(0))
    assert docs.measure_recall(unlike, recall=0.9).recall >= 0.885


def test_a_query_with_short_lists_is_searched_exactly(db, data, never_exact_for_speed):
    never_exact_for_speed.undo()
    docs = filled(db, "wave", range(8000), data[0])
    frequencies = np.bincount(data[0].indices)

    def lines(frequency):
        terms = np.abs(frequencies - frequency).argsort()[:100].tolist()
        return lines_read("sketches", docs.search, dict.fromkeys(terms, 1.0))

    assert lines(30) == 0 < lines(4000)
