"""Faults that vector stores are known for, in each kind of segment."""

import math

import numpy as np
import pytest
import scipy.sparse as sp
from model import assert_exact, filled, random_vectors, scores

import swdb


def pairs(hits):
    return [(hit.id, hit.score) for hit in hits]


def test_the_order_of_terms_does_not_matter(db, kind):
    docs = filled(db, kind, ["a"], [{7: 1, 2: 3}])
    assert pairs(docs.search({2: 1, 7: 2})) == pairs(docs.search({7: 2, 2: 1})) == [("a", 5)]


def test_hashed_terms_take_room_by_their_number_not_their_size(db, kind):
    vectors = [{4_294_967_295: 1.0}, {2_147_483_648: 2.0}, {2**63 - 1: 3.0, 0: 1.0}]
    docs = filled(db, kind, range(3), vectors)
    assert [record.vector for record in docs.scan()] == vectors
    assert [docs.search(vector)[0].id for vector in vectors] == [0, 1, 2]
    assert sum(docs.stats()["bytes"].values()) < 10_000


def test_a_repeated_index_names_the_record_and_the_term(db):
    with pytest.raises(swdb.InputError, match="record 'b': the term 5 is listed twice"):
        db.collection().add(["a", "b"], [{1: 1}, {"indices": [5, 9, 5], "values": [1, 2, 3]}])


def test_empty_vectors_are_stored_and_empty_queries_find_nothing(db, kind):
    docs = filled(db, kind, range(4), [{1: 1}, {}, None, {1: 2}])
    assert len(docs) == 4
    assert docs[1].vector == docs[2].vector == {}
    assert docs.search({}) == docs.search({1: 0.0}) == []
    assert pairs(docs.search({1: 1})) == [(3, 2), (0, 1)]


def test_a_batch_of_queries_has_no_padding(db, kind):
    docs = filled(db, kind, range(12), [{0: 1 + i, 1 + i: 1} for i in range(12)])
    found = docs.search_batch([{0: 1}, {5: 1}, {0: -1}, {99: 1}])
    assert [[hit.id for hit in hits] for hits in found] == [
        list(range(11, 1, -1)),
        [4],
        list(range(10)),
        [],
    ]


def test_long_terms_and_ids_are_kept_apart_and_whole(db, kind):
    a, b = "x" * 599 + "a", "x" * 599 + "b"
    docs = filled(db, kind, [a, b], [{a: 1.0}, {b: 2.0}])
    assert pairs(docs.search({b: 1})) == [(b, 2)]
    with swdb.open(db.path) as other:
        assert other[docs.name][a] == (a, {a: 1.0}, None, None)


def test_negative_weights_count(db, kind):
    docs = filled(db, kind, range(3), [{"a": 1, "b": -2}, {"a": 1}, {"a": 1, "b": -1}])
    assert pairs(docs.search({"a": 1, "b": 1})) == [(1, 1), (2, 0), (0, -1)]


@pytest.mark.parametrize("weight", [math.nan, math.inf, 1e39])
def test_a_bad_last_weight_stores_nothing_of_the_batch(db, weight):
    docs = db.collection()
    with pytest.raises(swdb.InputError, match=r"record 2: .*; nothing was written"):
        docs.add(range(3), [{"a": 1}, {"b": 1}, {"c": weight}])
    assert len(docs) == 0
    docs.add(0, {5: 1.0})  # Nor did it fix the kind of the terms.
    with pytest.raises(swdb.InputError, match="the query"):
        docs.search({5: weight})


@pytest.mark.parametrize("precision", ["float32", "float16"])
@pytest.mark.parametrize("scale", [1e-38, 1e-6, 1e6, 30_000, 3e38])
def test_any_scale_of_weights_is_ranked_correctly(db, kind, precision, scale):
    vectors = random_vectors(1, 300, scale=scale)
    docs = filled(db, kind, range(300), vectors, precision=precision)
    records = list(docs.scan())
    for record, vector in zip(records, vectors, strict=True):
        error = 0.0005 * max(vector.values()) if precision == "float16" else 0
        assert record.vector == pytest.approx(vector, rel=0, abs=error)
    queries = random_vectors(2, 20, scale=scale)
    assert_exact(docs.search(queries[0], recall=1.0), scores(records, queries[0]), 10)
    assert docs.measure_recall(queries, params=swdb.SearchParams()).recall >= 0.9


def test_a_record_that_shares_no_term_is_never_a_hit(db, kind):
    docs = filled(db, kind, range(40), [{i: 1.0, 100: 1.0} if i else {0: 1.0} for i in range(40)])
    assert pairs(docs.search({0: 1})) == [(0, 1)]
    assert len(docs.search({100: -1}, 50)) == 39


def test_matrices_and_dicts_give_the_same_results(db, kind):
    vectors, queries = random_vectors(1, 200), random_vectors(2, 10)
    dense = np.zeros((200, 200), np.float32)
    for row, vector in enumerate(vectors):
        dense[row, list(vector)] = list(vector.values())
    forms = [vectors, dense, sp.csr_array(dense), sp.coo_matrix(dense)]
    first, *others = [filled(db, kind, range(200), form).search_batch(queries) for form in forms]
    assert all(found == first for found in others)


def test_a_filter_that_few_pass_still_fills_the_top(db, kind):
    count = 2000 if kind == "buffer" else 20_000
    vectors = [{0: 1.0 + (i % 150 > 0) * i, 1 + i % 50: 1.0} for i in range(count)]
    metadata = [{"rare": i % 150 == 0 and i < 1800} for i in range(count)]
    docs = filled(db, kind, range(count), vectors, metadata=metadata)
    assert docs.count({"rare": True}) == 12
    assert [hit.id for hit in docs.search({0: 1}, where={"rare": True})] == list(
        range(0, 1500, 150)
    )


@pytest.mark.parametrize("idf", [False, True])
def test_an_empty_collection_has_no_hits(db, idf):
    docs = db.collection(idf=idf)
    assert docs.search({"a": 1}) == docs.search({1: 1}, where={"a": 1}) == []
    assert docs.search_batch([{1: 1}, {}]) == [[], []]
    docs.optimize()
    assert docs.stats()["segments"] == []


def test_indices_and_values_can_be_terms(db):
    docs = db.collection()
    docs.add("a", {"indices": 1.5, "values": 0.3})
    assert docs["a"].vector == {"indices": 1.5, "values": 0.3}
    assert pairs(docs.search({"indices": 2, "values": 0})) == [("a", 3)]


def test_deleting_a_string_deletes_one_id(db):
    docs = db.collection()
    docs.add(["abc", "a", "b", "c"])
    assert docs.delete("abc") == 1
    assert list(docs) == ["a", "b", "c"]
