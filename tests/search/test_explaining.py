"""`explain` and `neighbors`."""

import pytest
from model import assert_exact, assert_sound, filled, random_vectors, scores

import swdb


def test_a_score_is_split_by_term_largest_first(db):
    docs = db.collection()
    docs.add("a", {"tide": 1.2, "moon": -0.7, "sun": 3.0, "sea": 9.0})
    assert docs.explain({"moon": 2, "tide": 0.3, "sun": 0.5, "fog": 1}, "a") == [
        ("sun", 0.5, 3.0, 1.5),
        ("tide", 0.3, 1.2, 0.36),
        ("moon", 2.0, -0.7, -1.4),
    ]
    assert docs.explain({}, "a") == []


@pytest.mark.parametrize("settings", [{}, {"idf": True}, {"precision": "float16"}])
def test_the_parts_add_up_to_the_score(db, kind, settings):
    docs = filled(db, kind, range(200), random_vectors(1, 200, signed=True), **settings)
    for query in random_vectors(2, 5, signed=True):
        for hit in docs.search(query):
            parts = docs.explain(query, hit.id)
            assert sum(part.product for part in parts) == pytest.approx(hit.score, abs=1e-5)


def test_neighbors_span_segments_and_respect_deletes_and_filters(db, kind):
    metadata = [{"odd": i % 2} for i in range(300)]
    docs = filled(db, kind, range(300), random_vectors(1, 300), metadata=metadata)
    docs.upsert(range(250, 350), random_vectors(2, 100), metadata=metadata[:100])
    docs.delete(range(1, 350, 7))
    for id in (0, 3, 349):
        others = [record for record in docs.scan() if record.id != id]
        for where in (None, {"odd": 1}):
            truth = scores(others, docs[id].vector, where)
            assert_exact(docs.neighbors(id, 7, where=where), truth, 7)
        assert_sound(docs.neighbors(id, 10**30), scores(others, docs[id].vector), 10**30)


def test_neighbors_in_a_calibrated_segment_have_the_usual_recall(db, corpus):
    docs, right = filled(db, "wave", range(20_000), corpus[0]), 0
    for id in range(200):
        best = {hit.id for hit in docs.search(docs[id].vector, 11, recall=1.0)} - {id}
        right += len(best & {hit.id for hit in docs.neighbors(id)})
    assert right >= 0.94 * 2000


def test_a_missing_record_is_an_error_and_one_without_a_vector_has_no_neighbors(db):
    docs = filled(db, "flat", [0, 1], [{1: 1}, None])
    assert docs.neighbors(1) == docs.neighbors(0) == docs.neighbors(0, 0) == []
    for call in (lambda: docs.neighbors(2), lambda: docs.explain({1: 1}, 2)):
        with pytest.raises(swdb.NotFoundError, match="no record 2"):
            call()


def test_frequencies_count_the_live_records_of_each_term(db, kind):
    vectors = random_vectors(0, 300, signed=True)
    docs = filled(db, kind, range(300), vectors)
    docs.delete(range(100))
    docs.add("new", {0: 1.0, 500: 1.0})
    live, queries = [*vectors[100:], {0: 1.0, 500: 1.0}], [*vectors[:5], {500: 1.0, 999: 1.0}]
    expected = {term: sum(term in x for x in live) for query in queries for term in query}
    assert docs.frequencies(queries) == expected
    assert docs.frequencies([]) == {}
    with pytest.raises(swdb.InputError, match="has int terms"):
        docs.frequencies([{"tide": 1.0}])


def test_encode_gives_the_vectors_that_are_searched_with(db):
    docs = db.collection(encoder="bm25")
    docs.add(["a", "b"], texts=["The tides turn.", "A tide."])
    (vector,) = docs.encode(["turning tides"])
    assert vector.keys() == {"turn", "tide"}
    assert docs.search(vector) == docs.search("turning tides")
