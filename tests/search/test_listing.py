import itertools

import numpy as np
import pytest
from model import filled, random_vectors, scores, settings_for
from ranking_model import dense_scores, hybrid_scores, listed, ranked

import swdb
from swdb.search import listing

LONG = "x" * 400
VALUES = [None, 1, 1.0, "1", [1], [1, 2], [2, 1], [], LONG + "a", LONG + "b", b"1", 7, 8, 9]


def grouped_collection(db, kind):
    random = np.random.default_rng(0)
    metadata = [
        {"odd": VALUES[i % len(VALUES)], "doc": i // 4, "side": i % 3} if i % 17 else None
        for i in range(600)
    ]
    docs = db.collection(dense=8, build=settings_for(kind))
    vectors, dense = random_vectors(1, 600, vocabulary=60), random.normal(size=(600, 8))
    docs.add(range(600), vectors, dense=dense, metadata=metadata)
    if kind == "wave":
        docs.optimize()
    docs.upsert(range(0, 600, 7), vectors[1::7], dense=dense[1::7], metadata=metadata[::7])
    docs.delete(range(0, 600, 11))
    return docs


def searches(records, where):
    query, dense = random_vectors(2, 1, vocabulary=60)[0], np.arange(8.0) - 3
    yield {"query": query}, scores(records, query, where)
    yield {"dense": dense}, dense_scores(records, dense, "cosine", where)
    for fusion in ("scores", "rrf"):
        options = {"query": query, "dense": dense, "alpha": 0.6, "fusion": fusion}
        yield options, hybrid_scores(records, query, dense, "cosine", 0.6, where, fusion)


@pytest.mark.parametrize("where", [None, {"side": {"$ne": 1}}])
def test_groups_pages_and_the_lowest_score_equal_brute_force(db, kind, where, monkeypatch):
    monkeypatch.setattr(listing, "_SCORES_PER_HIT", 2)  # The large groups then need longer lists.
    docs = grouped_collection(db, kind)
    records = list(docs.scan())
    groupings = [(None, 1), ("doc", 1), ("doc", 3), ("odd", 2), ("side", 2), ("side", 500)]
    for options, truth in searches(records, where):
        middle = np.mean([truth[x] for x in ranked(truth)[30:32]])
        for (field, size), k, offset, lowest in itertools.product(
            groupings, (1, 6, 400), (None, 2), (None, middle)
        ):
            more = {"group_by": field, "group_size": size, "offset": offset, "min_score": lowest}
            hits = docs.search(k=k, where=where, recall=1.0, **options, **more)
            assert [hit.id for hit in hits] == listed(records, truth, k, **more), (options, k, more)


def test_pages_neither_repeat_nor_skip_a_record(db, corpus):
    documents, queries = corpus
    docs = filled(db, "wave", range(6000), documents[:6000])
    is_ever_missed = False
    for query in docs.encode(queries[:15]):
        whole = docs.search(query, 60, recall=1.0)
        pages = [docs.search(query, 10, offset=x, recall=0.3) for x in range(0, 60, 10)]
        assert [hit for page in pages for hit in page] == whole
        assert docs.search_batch([query], 10, offset=20) == [pages[2]]
        assert docs.search(query, offset=10**30) == []
        is_ever_missed |= docs.search(query, 60, recall=0.3) != whole
    assert is_ever_missed


def test_the_lowest_score_only_cuts_off_the_hits_of_the_same_search(db, corpus):
    documents, queries = corpus
    docs = filled(db, "wave", range(3000), documents[:3000])
    for query in docs.encode(queries[:15]):
        hits = docs.search(query, recall=0.5)
        assert docs.search(query, recall=0.5, min_score=hits[4].score) == hits[:5]
        assert docs.search(query, recall=0.5, min_score=10**400) == []


def test_groups_have_the_recall_that_is_asked_for_beside_a_huge_document(db, corpus):
    documents, queries = corpus
    random = np.random.default_rng(0)
    chunks = documents[np.arange(6000) // 10]
    chunks.data *= random.uniform(0.8, 1.2, chunks.nnz).astype(np.float32)
    docs = db.collection(build=settings_for("wave"))
    docs.add(range(6000), chunks, metadata=[{"doc": i // 10} for i in range(6000)])
    asked = docs.encode(queries)
    huge = [{term: (9 + i / 3000) * x for term, x in asked[0].items()} for i in range(3000)]
    docs.add(range(6000, 9000), huge, metadata=[{"doc": "huge"}] * 3000)
    docs.optimize()
    exact = docs.search_batch(asked, group_by="doc", recall=1.0)
    found = docs.search_batch(asked, group_by="doc", recall=0.9)
    assert found[0][0].id == 8999
    assert [len({hit.metadata["doc"] for hit in hits}) for hits in found] == [10] * 100
    assert sum(hit in best for hits, best in zip(found, exact, strict=True) for hit in hits) >= 900


def test_groups_stay_right_while_many_come_and_go(db):
    """Each row beats all those before it, so every group enters the top k and most leave again."""
    count = 3000
    metadata = [{"doc": i // 9 * 3 + i % 3} for i in range(count)]
    vectors = [{1: 1.0 + i} for i in range(count)]
    docs = filled(db, "buffer", range(count), vectors, metadata=metadata)
    records = list(docs.scan())
    for k in (1, 5, 100):
        wanted = listed(records, scores(records, {1: 1.0}), k, group_by="doc")
        assert [hit.id for hit in docs.search({1: 1.0}, k, group_by="doc")] == wanted


def test_a_nested_field_and_a_dict_can_make_groups(db):
    docs = db.collection()
    sources = [{"a": 1, "b": 1}, {"a": 1, "b": 2}, {"b": 1, "a": 1}, {"a": 2}]
    docs.add(range(4), [{1: 9.0 - i} for i in range(4)], metadata=[{"of": x} for x in sources])
    assert [hit.id for hit in docs.search({1: 1.0}, group_by="of.a")] == [0, 3]
    assert [hit.id for hit in docs.search({1: 1.0}, group_by="of")] == [0, 1, 3]


@pytest.mark.parametrize(
    "options",
    [
        {"offset": -1},
        {"offset": 1.5},
        {"min_score": "1"},
        {"min_score": float("nan")},
        {"group_by": 3},
        {"group_by": "$id"},
        {"group_size": 0},
        {"group_size": 2},
        {"group_size": True},
    ],
)
def test_a_bad_option_is_refused_by_its_name(db, options):
    with pytest.raises(swdb.InputError, match=next(iter(options))):
        db.collection().search({1: 1.0}, **options)
