"""Reading many payloads at once, for the hits of a search and ahead of a scan."""

import random

import pytest

import swdb
from swdb.storage import advice
from swdb.storage.records import RecordTable
from swdb_native.base.memory import address_of

QUERY = {0: 1.0}


def text_of(i):
    """The texts are short, absent, compressed, or so long that they have pages of their own."""
    return [f"text {i} é", None, "long " * 900, random.Random(i).randbytes(6000).hex()][i % 4]


@pytest.fixture
def docs(db):
    docs = db.collection()
    vectors = [dict.fromkeys(range(200), 1.0 + i) for i in range(300)]
    metadata = [{"n": i, "big": 2**70} if i % 3 else None for i in range(300)]
    docs.add(range(300), vectors, metadata=metadata, texts=list(map(text_of, range(300))))
    return docs


def payloads_of(found):
    return {x.id: (x.metadata, x.text) for x in found}


def test_hits_have_their_payloads_without_a_look_up_for_each(docs, monkeypatch):
    expected = payloads_of(docs.scan())
    monkeypatch.setattr(RecordTable, "payload", None)
    assert payloads_of(docs.search(QUERY, 300)) == expected


def test_hits_have_the_payloads_of_the_state_that_is_read(db, docs):
    with swdb.open(db.path, maintenance="manual") as other, db.snapshot():
        for turn in range(3):
            other["default"].update(299, text=f"changed {turn}")
            assert docs.search(QUERY, 1)[0].text == text_of(299)
    with db.transaction():
        docs.update(299, text="lone \ud800")
        assert docs.search(QUERY, 2)[0].text == "lone \ud800"
    assert docs.search(QUERY, 2)[0].text == "lone \ud800"


def test_a_scan_asks_for_its_payloads_before_it_reads_them(db, docs, monkeypatch):
    asked = []
    monkeypatch.setattr(advice, "_will_need", lambda *piece: asked.append(piece))
    monkeypatch.setattr(advice, "_JOINED_GAP_BYTES", 0)
    next(docs.scan(where={"n": {"$lt": 200}}))
    with db._store.read() as reader:
        stored = list(reader.unverified(docs._collection.table._payloads))
        for _, value in [stored[1], stored[7], stored[-1]]:
            first, last = address_of(value), address_of(value) + len(value) - 1
            is_asked = any(start <= first and last < start + size + 4096 for start, size in asked)
            assert is_asked == (value is not stored[-1][1])
