import math

import numpy as np
import pytest
import scipy.sparse as sp
from filter_model import matches
from model import THOROUGH, assert_exact, assert_sound, filled, random_vectors, scores

import swdb


@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize("precision", ["float32", "float16"])
def test_exact_search_equals_brute_force(db, kind, kernels, precision, signed):
    docs = filled(db, kind, range(400), random_vectors(1, 400, signed=signed), precision=precision)
    docs.delete(range(0, 400, 11))
    records = list(docs.scan())
    for query in random_vectors(2, 6, signed=True) + random_vectors(3, 2, terms=200):
        truth = scores(records, query)
        for k in (1, 10, 10**30):
            assert_exact(docs.search(query, k, recall=1.0), truth, k)
            assert_sound(docs.search(query, k), truth, k)


@pytest.mark.parametrize("block_size", [1, 7, 10**6])
@pytest.mark.parametrize("ordered", [False, True])
def test_with_nothing_pruned_or_skipped_a_wave_search_equals_brute_force(db, block_size, ordered):
    build = {"list_size": 10**6, "block_size": block_size, "summary_energy": 1.0, "knn": 0}
    vectors = random_vectors(1, 9000, vocabulary=30, terms=5, signed=True)
    docs = filled(db, "wave", range(9000), vectors, build=build)
    params = swdb.SearchParams(query_cut=1000, heap_factor=0, ordered=ordered)
    records = list(docs.scan())
    for query in random_vectors(2, 6, vocabulary=30, terms=15, signed=True):
        assert_exact(docs.search(query, params=params), scores(records, query), 10)


@pytest.mark.parametrize("params", [THOROUGH, swdb.SearchParams(query_cut=1, heap_factor=5)])
def test_pruned_lists_never_cost_a_hit(db, params):
    docs = filled(db, "wave", range(300), random_vectors(1, 300), build={"list_size": 2, "knn": 0})
    records = list(docs.scan())
    for query in random_vectors(2, 20, terms=2, signed=True):
        for k in (5, 50, 500):
            assert_sound(docs.search(query, k, params=params), scores(records, query), k)


@pytest.mark.unchecked
def test_terms_that_share_their_low_bits_are_told_apart(db, kind, kernels):
    vectors = [{term: 1.0 + term % 7 for term in range(i, 70_000, 700)} for i in range(700)]
    docs = filled(db, kind, range(700), vectors)
    for term in (0, 32_768, 65_535, 65_536, 69_999):
        assert [hit[:2] for hit in docs.search({term: 1})] == [(term % 700, 1.0 + term % 7)]


def test_a_flat_segment_is_exact_across_its_windows(db):
    matrix = sp.random_array((140_000, 300), density=0.01, rng=1, dtype=np.float32, format="csr")
    docs = filled(db, "flat", range(140_000), matrix, index="flat")
    for query in np.random.default_rng(2).normal(size=(5, 300)).astype(np.float32):
        best = np.argsort(-(matrix @ query.astype(float)))[:20]
        assert [hit.id for hit in docs.search(query, 20)] == best.tolist()


def test_a_list_longer_than_a_chunk_is_exact(tmp_path):
    rows = 1_900_000
    weights = np.random.default_rng(0).random(rows, np.float32) + 1
    with swdb.open(tmp_path, durability="off", maintenance="manual") as db:
        docs = db.collection(index="flat")
        docs.add(range(rows), sp.csr_array((weights, np.zeros(rows, int), np.arange(rows + 1))))
        assert [hit.score for hit in docs.search({0: 1}, 99)] == np.sort(weights)[:-100:-1].tolist()


@pytest.mark.parametrize("listed", [False, True])
def test_ranges_and_choices_over_many_rows_pass_what_the_model_does(db, listed):
    values = np.random.default_rng(0).integers(100, size=(3000, 2)).tolist()
    metadata = [{"n": x if listed and x[0] < 9 else x[0]} if x[1] > 5 else {} for x in values]
    docs = filled(db, "flat", range(3000), None, metadata=metadata)
    ranges = [{"$gte": a, "$lt": b} for a, b in ((5, 95), (40, 41), (70, 30), (0, "z"))]
    for test in (*ranges, {"$gt": 3}, {"$in": list(range(2, 99))}, {"$nin": list(range(90))}):
        wanted = [id for id, fields in enumerate(metadata) if matches({"n": test}, id, fields)]
        assert [record.id for record in docs.scan({"n": test})] == wanted


def test_queries_keep_their_terms_apart_as_the_cache_of_them_grows(db):
    docs = filled(db, "flat", range(3000), [{f"t{i}": 1} for i in range(3000)])
    for _ in range(2):
        assert [docs.search({f"t{i}": 1})[0].id for i in range(3000)] == list(range(3000))


def test_weights_of_very_different_scales_are_exact(db, kind):
    vectors = [{0: 1e30}, {1: 1e-30}, {1: 2e-30, 2: 1e30}, {0: 1.0, 1: 1e-44}]
    docs = filled(db, kind, range(4), vectors)
    for query in ({1: 1e-30}, {0: 1e-40, 1: 1e30}, {0: -1e30, 1: 1.0}):
        hits, truth = docs.search(query, 2), scores(docs.scan(), query)
        assert [hit.id for hit in hits] == sorted(truth, key=truth.get, reverse=True)[:2]


def test_ties_go_to_the_record_stored_first_in_any_segment(db, kind):
    docs = filled(db, kind, range(20, 0, -1), [{1: 1.0}] * 20)
    docs.upsert([20, 99], [{1: 1.0}] * 2)
    assert [hit.id for hit in docs.search({1: 1}, 3)] == [20, 19, 18]


def test_a_batch_equals_its_single_searches(db, kind):
    docs = filled(db, kind, range(500), random_vectors(1, 500), texts=list(map(str, range(500))))
    queries, where = random_vectors(2, 100), {"$id": {"$gt": 50}}
    single = [docs.search(query, 5, where=where) for query in queries]
    for threads in (None, 1, 3):
        assert docs.search_batch(queries, 5, where=where, threads=threads) == single
    assert docs.search_batch([]) == docs.search(queries[0], 0) == []


def test_hits_have_their_own_payloads_whether_compressed_or_missing(db, kind):
    texts = ["short", None, "long " * 1000, None]
    metadata = [None, {"n": 2**70}, {"n": 1}, None]
    docs = filled(
        db, kind, range(4), [{1: 4 - i} for i in range(4)], texts=texts, metadata=metadata
    )
    for k in (1, 2, 4):
        assert [hit[2:] for hit in docs.search({1: 1}, k)] == [*zip(metadata, texts, strict=True)][
            :k
        ]


def test_every_form_of_a_query_gives_the_same_hits(db):
    docs = filled(db, "flat", range(100), random_vectors(1, 100))
    terms, weights = np.array([3, 1, 9]), np.array([0.1, 2.0, 0.7])
    row = sp.csr_matrix((weights, terms, [0, 3]), (1, 10))
    forms = [
        dict(zip(terms, weights.astype(np.float32), strict=True)),
        list(zip(terms.tolist(), weights.tolist(), strict=True)),
        {"indices": terms, "values": weights},
        {"indices": terms.tolist(), "values": weights.tolist()},
        row,
        row.astype(np.float32),
        sp.csr_array(row)[0],
        row.toarray()[0],
    ]
    wanted = docs.search({3: 0.1, 1: 2, 9: 0.7})
    assert len(wanted) == 10
    assert all(docs.search(form) == wanted for form in forms)


def test_idf_follows_the_live_records(db, kind):
    docs = filled(db, kind, range(200), random_vectors(1, 200, signed=True), idf=True)

    def verify():
        records = list(docs.scan())
        for query in random_vectors(2, 5, vocabulary=260):
            counts = {term: sum(term in record.vector for record in records) for term in query}
            weighted = {
                term: query[term] * math.log(1 + (len(records) - count + 0.5) / (count + 0.5))
                for term, count in counts.items()
            }
            assert_exact(docs.search(query, recall=1.0), scores(records, weighted), 10)

    for seed in range(3):
        verify()
        with db.snapshot():
            docs.delete(range(seed, 200, 7))
            docs.upsert(range(190, 220), random_vectors(seed, 30, vocabulary=250))
            verify()
    verify()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"k": -1}, "k must be"),
        ({"k": 10.0}, "k must be"),
        ({"k": True}, "k must be"),
        ({"k": []}, "k must be"),
        ({"recall": 0}, "recall must be"),
        ({"recall": 1.5}, "recall must be"),
        ({"recall": math.nan}, "recall must be"),
        ({"recall": "high"}, "recall must be"),
        ({"params": {"query_cut": 3}}, "SearchParams"),
        ({"params": THOROUGH, "recall": 0.9}, "not both"),
        ({"where": {"a": {"$like": 1}}}, "not an operator"),
        ({"query": {"text": 1}}, "has int terms"),
        ({"query": {-1: 1}}, "outside the range"),
        ({"query": {True: 1}}, "must be an int or a str"),
        ({"query": {1: "1"}}, "not a real number"),
        ({"query": {"indices": [1, 1], "values": [1, 2]}}, "listed twice"),
        ({"query": {"indices": np.array([77, 77]), "values": np.ones(2)}}, "listed twice"),
        ({"payload": "no"}, "payload must be"),
        ({"query": "a question"}, "has no encoder"),
    ],
)
def test_bad_options_are_refused_with_their_cause(db, options, cause):
    docs = filled(db, "flat", [0], [{1: 1}])
    docs.search({1: 1}, 10), docs.search({1: 1}, 1)
    with pytest.raises(swdb.InputError, match=cause):
        docs.search(**{"query": {1: 1}} | options)
    assert len(docs.search({1: 1})) == 1


def test_a_factor_may_be_a_numpy_number():
    assert swdb.SearchParams(heap_factor=np.float32(0.5)).heap_factor == 0.5


@pytest.mark.parametrize(
    ("kind", "values"),
    [
        (swdb.SearchParams, {"query_cut": 0}),
        (swdb.SearchParams, {"heap_factor": math.nan}),
        (swdb.SearchParams, {"n_knn": -1}),
        (swdb.SearchParams, {"ordered": 1}),
        (swdb.BuildParams, {"list_size": 1.5}),
        (swdb.BuildParams, {"summary_energy": 2}),
        (swdb.BuildParams, {"knn": 10**6}),
    ],
)
def test_bad_params_name_themselves(kind, values):
    with pytest.raises(swdb.InputError, match=next(iter(values))):
        kind(**values)


def test_the_default_recall_may_be_passed_on_with_params(db):
    docs = db.collection()
    docs.add(1, {1: 1.0})
    assert [hit.id for hit in docs.search({1: 1.0}, recall=0.95, params=THOROUGH)] == [1]
