from types import SimpleNamespace

import numpy as np
import pytest
from model import random_vectors

import swdb
from swdb.rebuilding import large_updates
from swdb.writing import bulk_updating, stored
from swdb.writing.texts import DocumentEncoder


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(bulk_updating, "_BATCH_RECORDS", 7)
    monkeypatch.setattr(stored, "_BATCH_BYTES", 1000)


@pytest.fixture(params=["in one write", "by a rebuild"])
def is_rebuilt(request, monkeypatch):
    if request.param == "by a rebuild":
        monkeypatch.setattr(large_updates, "policy", SimpleNamespace(most_bytes=lambda: 0))
    return request.param == "by a rebuild"


@pytest.mark.parametrize("precision", ["float32", "float16", "int8"])
def test_only_the_metadata_of_the_chosen_records_changes(db, precision, is_rebuilt):
    docs = db.collection(precision=precision, dense=3)
    vectors = [{}, {1: 0.1, 2: 1 / 3}, *random_vectors(0, 38, signed=True)]
    dense = [None, *np.random.default_rng(0).normal(size=(39, 3))]
    metadata = [{"n": i, "old": 1} if i % 3 else None for i in range(40)]
    docs.add(range(40), vectors, metadata=metadata, dense=dense)
    before = list(docs.scan())
    assert docs.update_many(where={"n": {"$ne": 5}}, metadata={"old": None, "new": [1]}) == 39
    for old, new in zip(before, docs.scan(), strict=True):
        merged = ({"n": old.id} if old.id % 3 else {}) | {"new": [1]}
        assert new == (old if old.id == 5 else old._replace(metadata=merged))
        assert np.array_equal(new.dense, old.dense)
    assert docs.update_many([1, 1, 2, 5, "absent"], where={"new": 1}, metadata=None) == 2
    assert (docs[1].metadata, docs.count({"new": 1})) == (None, 37)
    assert (db["default"]._collection.number != docs._collection.number) == is_rebuilt


def test_one_refused_record_leaves_all_unchanged(db, is_rebuilt):
    docs = db.collection()
    docs.add(range(20), metadata=[{"n": 1}] * 19 + [{"large": "x" * 900_000}])
    before = list(docs.scan())
    with pytest.raises(swdb.InputError, match=r"record 19: .*1 MiB; nothing was written"):
        docs.update_many(where={}, metadata={"more": "y" * 200_000})
    with pytest.raises(swdb.InputError, match="must be a dict"):
        docs.update_many(where={"n": 2}, metadata=[{}])
    with pytest.raises(swdb.InputError, match="needs ids or where"):
        docs.update_many(metadata={})
    assert list(docs.scan()) == before


def test_a_changed_searchable_field_is_encoded_before_the_lock_is_taken(
    db, monkeypatch, is_rebuilt
):
    docs = db.collection(encoder="bm25:english", searchable=["about.title"])
    titles = [{"about": {"title": "moon" if i else "sun"}} for i in range(20)]
    texts = ["tide", "sea", None] * 6 + ["a", "b"]
    docs.add(range(20), [{"own": 2}, *[None] * 19], metadata=titles, texts=texts)
    encode, encoded = DocumentEncoder.__call__, []

    def noted(encoder, texts):
        if not encoded:  # These writes would raise `BusyError` under the lock.
            docs.delete(19)
            docs.upsert(1, {"x": 1}, texts="late", metadata={"about": {"title": "moon"}})
        encoded.extend(texts)
        return encode(encoder, texts)

    monkeypatch.setattr(DocumentEncoder, "__call__", noted)
    monkeypatch.setattr(DocumentEncoder, "batch", noted)
    assert docs.update_many(where={}, metadata={"about": {"title": "sun"}}) == 19
    sources = {"sun", "sun\na", "sun\nlate", "sun\nsea", "sun\ntide"}
    assert set(encoded) - {"sun\nb"} == sources  # A rebuild may have read the deleted record.
    expected = [{"own": 2}, {"sun": 1, "late": 1}, {"sun": 1}, {"sun": 1, "tide": 1}]
    assert [record.vector for record in docs.get_many(range(4))] == expected
    assert docs.search("moon") == []
    docs.update_many([2, 3], metadata=None)
    assert [record.vector for record in docs.get_many([2, 3])] == [{}, {"tide": 1}]
