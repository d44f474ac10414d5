import numpy as np
import pytest
from model import random_vectors, settings_for
from ranking_model import dense_scores, hybrid_scores, ranked

import swdb
from swdb.search import rankings

WHERES = [None, {"n": {"$lt": 3}}, {"$id": {"$in": [5, 6, 7]}}]


def mixed_collection(db, kind, metric, size=20, signed=False, count=700):
    """Has a segment of this kind and a later one, deletes, and records that lack either vector."""
    random = np.random.default_rng(size)
    dense = list(random.normal(0.3, 1, (count, size)) * random.uniform(0.2, 3, (count, 1)))
    vectors = random_vectors(1, count, signed=signed)
    dense[::7], vectors[::5] = [None] * len(dense[::7]), [None] * len(vectors[::5])
    metadata = [{"n": i % 10} for i in range(count)]
    docs = db.collection(dense=size, metric=metric, build=settings_for(kind))
    for part in (slice(0, count - 50), slice(count - 50, count)):
        docs.add(range(count)[part], vectors[part], dense=dense[part], metadata=metadata[part])
        if kind == "wave" and not part.start:
            docs.optimize()
    docs.delete(range(3, count, 9))
    return docs


def assert_hits(hits, truth, k):
    assert [hit.id for hit in hits] == ranked(truth)[:k]
    assert [hit.score for hit in hits] == pytest.approx([truth[hit.id] for hit in hits], rel=1e-6)


@pytest.mark.parametrize("metric", ["cosine", "dot"])
def test_exact_dense_search_equals_brute_force(db, kind, metric):
    docs = mixed_collection(db, kind, metric)
    records = list(docs.scan())
    for query in np.random.default_rng(0).normal(size=(2, 20)):
        for where in WHERES:
            truth = dense_scores(records, query, metric, where)
            for k in (0, 1, 10, 10**30):
                assert_hits(docs.search(None, k, dense=query, where=where, recall=1.0), truth, k)
                assert_hits(docs.search(None, k, dense=query, where=where, offset=0), truth, k)
                assert len(docs.search(None, k, dense=query, where=where)) == min(k, len(truth))


@pytest.mark.parametrize("fusion", ["scores", "rrf"])
@pytest.mark.parametrize(("metric", "signed"), [("cosine", False), ("dot", True)])
def test_exact_hybrid_search_equals_brute_force(db, kind, metric, signed, fusion):
    docs = mixed_collection(db, kind, metric, signed=signed)
    records, random = list(docs.scan()), np.random.default_rng(0)
    queries = [*random_vectors(2, 2, signed=signed), {10**6: 1.0}]
    for query, where in zip(queries * 2, WHERES + WHERES[::-1], strict=True):
        dense = random.normal(size=20)
        for alpha in (0, 0.2, 0.9, 1):
            truth = hybrid_scores(records, query, dense, metric, alpha, where, fusion)
            options = {"dense": dense, "alpha": alpha, "where": where, "fusion": fusion}
            for k in (1, 10, 10**30):
                assert_hits(docs.search(query, k, recall=1.0, **options), truth, k)


def test_fused_ranks_do_not_depend_on_how_deep_the_sides_were_searched(db, monkeypatch):
    monkeypatch.setattr(rankings, "_FUSED_RANKS", 15)
    monkeypatch.setattr("ranking_model.FUSED_RANKS", 15)
    docs = mixed_collection(db, "flat", "cosine")
    query, dense = random_vectors(2, 1)[0], np.arange(20.0)
    truth = hybrid_scores(list(docs.scan()), query, dense, "cosine", 0.3, fusion="rrf")
    for k in (5, 40, 300):
        options = {"dense": dense, "alpha": 0.3, "fusion": "rrf", "recall": 1.0}
        assert_hits(docs.search(query, k, **options), truth, k)


def families(random, size, count):
    plain = random.normal(size=(count, size))
    yield "plain", plain
    yield "narrow", plain * 0.2 + random.normal(size=size)
    yield "copies", plain[random.integers(0, count // 50, count)] + 0.03 * plain
    yield "skewed", plain * random.lognormal(0, 1, (count, 1)) * random.lognormal(0, 1, size)
    yield "one-hot", np.eye(size)[random.integers(0, size, count)] + 0.01 * plain


@pytest.mark.parametrize(("metric", "size"), [("cosine", 3), ("cosine", 96), ("dot", 200)])
def test_dense_search_has_the_recall_that_is_asked_for(db, metric, size):
    for name, vectors in families(np.random.default_rng(size), size, 3200):
        docs = db.collection(name, dense=size, metric=metric)
        docs.add(range(3000), dense=vectors[:3000])
        docs.optimize()
        docs.delete(range(0, 3000, 6))
        exact = docs.search_batch(None, dense=vectors[3000:], recall=1.0, payload=False)
        found = {}
        for recall in (0.01, 0.9, 0.99):
            hits = docs.search_batch(None, dense=vectors[3000:], recall=recall, payload=False)
            found[recall] = np.mean(
                [len(set(x) & set(y)) / 10 for x, y in zip(hits, exact, strict=True)]
            )
            assert found[recall] >= recall, name
        if name == "plain" and size > 3:  # Otherwise the codes would have ruled out nothing.
            assert found[0.01] < 0.9


def test_hybrid_search_has_the_recall_that_is_asked_for(db, corpus):
    documents, queries = corpus
    random = np.random.default_rng(0)
    projection = random.normal(size=(documents.shape[1], 64)).astype(np.float32)
    docs = db.collection(dense=64, build=settings_for("wave"))
    dense = documents[:8000] @ projection
    docs.add(
        range(8000), documents[:8000], dense=dense + dense.std() * random.normal(size=(8000, 64))
    )
    docs.optimize()
    for related in (queries @ projection, random.normal(size=(100, 64))):
        for alpha in (0.3, 0.8):
            exact = docs.search_batch(queries, dense=related, alpha=alpha, recall=1.0)
            hits = docs.search_batch(queries, dense=related, alpha=alpha, recall=0.9)
            shared = [
                {x.id for x in a} & {x.id for x in b} for a, b in zip(hits, exact, strict=True)
            ]
            assert sum(map(len, shared)) >= 900


def test_a_best_row_that_its_own_side_missed_still_sets_the_scale(db, monkeypatch):
    docs = db.collection(dense=2)
    docs.add([1, 2], [{1: 1.0}, {1: 4.0}], dense=[[1, 0], [0, 1]])
    monkeypatch.setattr(
        rankings, "_first_score", lambda hits, default: float(hits["score"][-1]) / 2
    )
    hits = docs.search({1: 1.0}, dense=[1, 0], alpha=0.5)
    assert [(hit.id, hit.score) for hit in hits] == [(2, 0.75), (1, 0.625)]


@pytest.mark.parametrize("scale", [1e-38, 1.0, 1e37])
def test_inner_products_are_right_at_any_scale(db, scale):
    vectors = np.random.default_rng(0).normal(size=(300, 70)) * scale
    vectors[5], vectors[6] = 0, 3e37
    docs = db.collection(dense=70, metric="dot")
    docs.add(range(300), dense=vectors)
    docs.delete(6)
    records = list(docs.scan())
    for query in (vectors[1], vectors[2] / scale, vectors[5]):
        assert_hits(docs.search(dense=query, offset=0), dense_scores(records, query, "dot"), 10)
    longest = max(np.linalg.norm(x.dense.astype(float)) for x in records)
    assert docs.stats()["dense"] == {"records": 299, "longest": pytest.approx(longest)}


def test_codes_are_found_across_chunks(db):
    vectors = np.random.default_rng(0).random((2100, 16384), np.float32) - 0.5
    docs = db.collection(dense=16384)
    docs.add(range(2100), dense=vectors)
    assert docs.stats()["bytes"]["dense"] > vectors.nbytes + (4 << 20)
    assert [docs.search(dense=vectors[i], k=1)[0].id for i in (0, 2099)] == [0, 2099]


def test_a_batch_gives_the_hits_of_single_searches(db):
    docs = mixed_collection(db, "wave", "cosine")
    queries, dense = random_vectors(2, 40), list(np.random.default_rng(0).normal(size=(40, 20)))
    queries[3], dense[4] = None, None
    for options in ({}, {"fusion": "rrf"}, {"group_by": "n", "group_size": 2, "offset": 1}):
        singly = [
            docs.search(x, 3, dense=y, **options) for x, y in zip(queries, dense, strict=True)
        ]
        assert docs.search_batch(queries, 3, dense=dense, threads=3, **options) == singly


def test_a_search_of_nothing_has_no_hits(db):
    docs = db.collection(dense=2)
    for _ in range(2):
        for query in (None, {"a": 1.0}):
            for fusion in ("scores", "rrf"):
                options = {"fusion": fusion, "group_by": "n", "group_size": 2}
                assert docs.search(query, dense=[1, 0], **options) == []
        docs.upsert(range(200), metadata=[{"n": 1}] * 200)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dense": [1, 2, 3]}, "3 values"),
        ({"dense": [0, 0]}, "zero"),
        ({"dense": [float("nan"), 1]}, "NaN"),
        ({"dense": [1, 0], "alpha": 1.5}, "alpha must be a number from 0 to 1"),
        ({"dense": [1, 0], "alpha": -0.1}, "alpha must be a number from 0 to 1"),
        ({"dense": [1, 0], "alpha": float("nan")}, "alpha must be a number from 0 to 1"),
        ({"dense": [1, 0], "fusion": "sum"}, "fusion must be 'scores' or 'rrf'"),
        ({"alpha": 0.5}, "has no dense vector"),
    ],
)
def test_a_bad_dense_query_is_refused(db, options, message):
    docs = db.collection(dense=2)
    with pytest.raises(swdb.InputError, match=message):
        docs.search({1: 1.0}, **options)
    many = options | ({"dense": [options["dense"]]} if "dense" in options else {})
    with pytest.raises(swdb.InputError, match=message):
        docs.search_batch([{1: 1.0}], **many)


def test_a_dense_query_needs_a_collection_with_dense_vectors(db):
    with pytest.raises(swdb.InputError, match="no dense vectors"):
        db.collection().search(dense=[1.0, 0.0])
    with pytest.raises(swdb.InputError, match="2 queries, but 1 dense"):
        db.collection("both", dense=2).search_batch([{1: 1.0}] * 2, dense=[[1, 0]])


@pytest.mark.parametrize("form", [np.array, list])
def test_a_dense_vector_in_the_place_of_a_sparse_one_is_refused(db, form):
    docs, vector = db.collection(dense=3), form([0.1, 0.2, 0.3])
    for call in (
        lambda: docs.add(1, vector),
        lambda: docs.add([1, 2], form([vector, vector])),
        lambda: docs.search(vector),
        lambda: docs.search_batch([vector]),
        lambda: docs.update(1, vector=vector),
    ):
        with pytest.raises(swdb.InputError, match="pass it as dense="):
            call()
    docs.add(1, np.array([0.1, 0.2, 0.3]), dense=vector)
    assert [hit.id for hit in docs.search(np.array([0.0, 1.0]))] == [1]


def test_the_calls_for_sparse_queries_refuse_a_dense_one(db):
    docs, vectors = db.collection(dense=3), np.ones((60, 3))
    docs.add(1, {0: 1.0}, dense=vectors[0])
    for call in (
        lambda: docs.measure_recall(vectors),
        lambda: docs.tune(vectors),
        lambda: docs.explain(vectors[0], 1),
    ):
        with pytest.raises(swdb.InputError, match="takes no dense queries"):
            call()


@pytest.mark.parametrize("method", ["search_batch", "encode", "frequencies", "measure_recall"])
def test_one_text_in_the_place_of_a_list_of_queries_is_refused(db, method):
    with pytest.raises(swdb.InputError, match="put it in a list"):
        getattr(db.collection(encoder="bm25:english"), method)("tide")


def test_a_record_that_has_only_a_dense_vector_has_dense_neighbors(db):
    docs = db.collection(dense=2)
    docs.add([1, 2, 3], [None, {1: 1.0}, None], dense=[[1, 0], [0, 1], [1, 1]], texts=list("abc"))
    assert [(hit.id, hit.text) for hit in docs.neighbors(1, payload=False)] == [
        (3, None),
        (2, None),
    ]
    assert docs.neighbors(2, recall=1.0) == []
