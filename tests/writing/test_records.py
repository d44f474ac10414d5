import json
import pickle
from datetime import UTC, datetime

import numpy as np
import pytest
from model import filled, random_vectors

import swdb
from swdb_native.rows.rows import MAX_TERMS


@pytest.fixture
def docs(db, kind):
    metadata = [{"n": i, "tags": ["even" if i % 2 == 0 else "odd"]} for i in range(10)]
    vectors = [{"x": 0.1 * (i + 1), f"t{i}": 1.0} for i in range(10)]
    return filled(db, kind, range(10), vectors, metadata=metadata, texts=list("abcdefghij"))


def test_a_record_comes_back_as_it_was_written(db, kind):
    vector = {"tide": 1.2, "": -0.7, "\ud800": 1e-30, "é\0": 123456.7, "big": 3e38}
    metadata = {"at": datetime(2024, 1, 1, tzinfo=UTC), "raw": b"\0", "deep": {"a": [1, None]}}
    ids = [1, "1", -(2**63), 2**63, -(2**200), "", "\ud800"]
    docs = filled(db, kind, ids, [vector] * 7, metadata=[metadata] * 7, texts=["text"] * 7)
    assert docs.get_many([*ids, 2]) == [
        *(swdb.Record(x, vector, metadata, "text") for x in ids),
        None,
    ]
    assert [hit.id for hit in docs.search({"tide": 1})] == ids


def test_float32_weights_come_back_exactly(db):
    weights = np.random.default_rng(0).random(500, np.float32)
    docs = db.collection()
    docs.add("a", {"indices": np.arange(500), "values": weights})
    docs.update("a", text="rewritten")
    assert docs["a"].vector == dict(enumerate(weights.tolist()))


def test_the_container_methods_act_like_a_dicts(docs):
    assert (len(docs), 3 in docs, "3" in docs, 3.0 in docs, True in docs) == (10, 1, 0, 0, 0)
    assert docs[np.int64(3)].text == "d"
    assert docs.get(99) is None
    with pytest.raises(KeyError, match="no record 99"):
        docs[99]


@pytest.mark.parametrize(("ids", "cause"), [([20, 3], "3 exists"), ([20, 20], "20 is given twice")])
def test_adding_a_duplicate_adds_nothing(docs, ids, cause):
    before = docs.stats()
    with pytest.raises(swdb.DuplicateIdError, match=cause):
        docs.add(ids, [{"new": 1}] * 2)
    assert docs.stats() == before


def test_upsert_replaces_whole_records_and_the_last_repeat_wins(docs):
    docs.upsert([3, 20, 3], [{"x": 5}, {"x": 6}, {"y": 7}], texts=["first", None, None])
    assert docs[3] == (3, {"y": 7}, None, None)
    assert len(docs) == 11
    assert [hit.id for hit in docs.search({"x": 1, "t3": 9}, 2)] == [20, 9]


def test_update_changes_only_the_given_parts(docs):
    vector = docs[2].vector
    docs.update(2, metadata={"n": None, "new": {"kept": None}})
    assert docs[2] == (2, vector, {"tags": ["even"], "new": {"kept": None}}, "c")
    assert docs.count({"n": 2}) == 0
    docs.update(2, vector={"z": 1}, text=None)
    assert docs.search({"z": 1}) == [(2, 1, {"tags": ["even"], "new": {"kept": None}}, None)]
    with pytest.raises(swdb.NotFoundError):
        docs.update(99, text="nobody")
    with pytest.raises(swdb.InputError, match="record 2"):
        docs.update(2, metadata={"bad": object()})


def test_delete_counts_what_went(docs):
    assert docs.delete([0, 0, 99]) == 1
    assert docs.delete([1, 2], where={"tags": "even"}) == 1
    assert docs.delete(where={"tags": "odd"}) == 5
    assert docs.delete([]) == docs.delete(where={"n": 77}) == 0
    assert list(docs) == [4, 6, 8]
    with pytest.raises(swdb.InputError, match="ids or where"):
        docs.delete()
    assert docs.delete(where={}) == 3
    assert not any(docs.stats()["bytes"].values())


def test_deleted_rows_do_not_take_places_in_the_top_k(docs):
    docs.delete([9, 8, 6])
    assert [hit.id for hit in docs.search({"x": 1}, 3)] == [7, 5, 4]
    assert docs.stats()["deleted"] == 3
    docs.optimize()
    assert docs.stats()["deleted"] == 0


def test_a_scan_gives_each_record_once_whatever_is_written_meanwhile(docs):
    seen = []
    for record in docs.scan({"n": {"$ne": 7}}):
        seen.append((record.id, record.text))
        docs.update(record.id, text="seen")
        docs.add(f"copy of {record.id}", record.vector)
        if record.id == 1:
            docs.delete(2)
            docs.update(5, text="changed")
            docs.optimize()
    assert seen == list(zip([0, 1, 3, 4, 5, 6, 8, 9], [*"abde", "changed", *"gij"], strict=True))


def test_a_scan_crosses_pages_and_segments_in_order(db):
    docs = db.collection()
    for first in range(0, 1500, 300):
        docs.add(range(first, first + 300))
    docs.upsert(range(0, 1500, 7))
    assert list(docs) == list(range(1500))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"ids": [20, 21], "vectors": [{"x": 1}]}, "2 ids, but 1 vectors"),
        ({"ids": [20], "metadata": [{}, {}]}, "1 ids, but 2 metadata"),
        ({"ids": [20, 21], "texts": "ab"}, "texts must be a list"),
        ({"ids": [20], "metadata": {"a": 1}}, "metadata must be a list"),
        ({"ids": [20, 1.5]}, "the id 1.5"),
        ({"ids": [True]}, "the id True"),
        ({"ids": b"ab"}, "ids must be"),
        ({"ids": None}, "ids must be"),
        ({"ids": {20, 21}, "texts": ["a", "b"]}, "not a set"),
        ({"ids": {0: {"x": 2}}}, "not a mapping"),
        ({"ids": ["é" * 40_000]}, "more than 65,535 bytes"),
        ({"ids": [20], "texts": [5]}, "record 20: the text"),
        ({"ids": [20], "vectors": [{5: 1}]}, "has str terms"),
    ],
)
def test_bad_records_are_refused_with_their_cause(db, arguments, cause):
    docs = db.collection()
    docs.add(0, {"x": 1})
    before = docs.stats()
    for write in (docs.add, docs.upsert):
        with pytest.raises(swdb.InputError, match=cause):
            write(**arguments)
    assert docs.stats() == before


def test_the_longest_vectors_are_stored_and_longer_ones_refused(db):
    vector = {"indices": np.arange(MAX_TERMS), "values": np.ones(MAX_TERMS)}
    docs = filled(db, "wave", range(3), [vector] * 3)
    assert [hit.score for hit in docs.search(vector)] == [MAX_TERMS] * 3
    with pytest.raises(swdb.InputError, match="record 9: has more than 262,144 terms"):
        docs.add(9, np.ones(MAX_TERMS + 1))


def test_results_and_stats_are_plain_values(db, kind):
    docs = filled(db, kind, range(50), random_vectors(1, 50), texts=["text"] * 50)
    stats, hits = docs.stats(), docs.search({0: 1}, payload=False)
    db.close()
    assert json.loads(json.dumps(stats)) == stats
    assert (
        sum(stats["bytes"].values()) - stats["bytes"]["payloads"] == stats["segments"][0]["bytes"]
    )
    assert pickle.loads(pickle.dumps(hits)) == hits
    assert (type(hits[0]), hits[0].metadata, hits[0].text) == (swdb.Hit, None, None)


def test_a_dicts_keys_and_values_are_ids_and_vectors(db):
    docs, vectors = db.collection(), {1: {"x": 1.0}, 0: {"y": 2.0}}
    docs.add(vectors.keys(), vectors.values())
    assert {record.id: record.vector for record in docs.scan()} == vectors
    with pytest.raises(TypeError):  # Python would otherwise count down through the int ids.
        reversed(docs)
