import logging
import sys
from contextlib import suppress
from datetime import date, datetime

import pytest

import swdb
from swdb import warnings
from swdb.filters import mistakes

QUERY = {"tide": 1.0}
CALLS = {
    "search": lambda docs, where: docs.search(QUERY, where=where),
    "search_batch": lambda docs, where: docs.search_batch([QUERY], where=where)[0],
    "neighbors": lambda docs, where: docs.neighbors(1, where=where),
    "count": lambda docs, where: docs.count(where),
    "scan": lambda docs, where: list(docs.scan(where)),
    "delete": lambda docs, where: docs.delete(where=where),
}


@pytest.fixture
def docs(db):
    collection = db.collection()
    metadata = {"at": datetime(2024, 1, 2), "on": [{"day": date(2024, 1, 2)}], "tag": "sea"}
    collection.add([1, 2], [QUERY] * 2, metadata=[metadata] * 2, texts=["tide"] * 2)
    return collection


@pytest.mark.parametrize("call", CALLS)
def test_every_call_with_a_mistaken_filter_warns_once_and_gives_its_result(docs, caplog, call):
    for year in (2019, 2020):
        assert not CALLS[call](docs.database["default"], {"at": {"$gte": f"{year}-01-01"}})
    (record,) = caplog.records
    assert (record.name, record.levelname) == ("swdb", "WARNING")
    assert "'at' with a string" in record.message


@pytest.mark.parametrize(
    ("where", "advice"),
    [
        ({"at": "2024-01-02"}, '{"$datetime": '),
        ({"$or": [{"tag": "sea"}, {"on.day": {"$nin": [1, "x"]}}]}, "'on.day' with a string"),
        ({"$not": {"at": {"$not": {"$contains": "2024"}}}}, '{"$datetime": '),
        ({"tag": {"$lt": date(2024, 1, 2)}}, "Pass a string"),
        ({"id": 1}, '"$id"'),
        ({"id": {"$in": [1, "a"]}}, '"$id"'),
        ({"id": {"$nin": []}}, '"$id"'),
        ({"text": {"$contains": "tide"}}, "pass the words to search"),
    ],
)
def test_a_warning_shows_the_right_spelling(docs, caplog, where, advice):
    docs.count(where)
    (message,) = caplog.messages
    assert advice in message


def test_a_filter_that_fits_some_record_gives_no_warning(docs, db, caplog):
    docs.add(3, metadata={"id": 7, "text": "a", "at": "never"})
    for where in ({"id": 1}, {"text": "b"}, {"at": "x"}, {"at": date.min}, {"absent": "x"}):
        docs.count(where)
    docs.count({"at": 1, "$id": "a", "on.day": {"$in": ["2024-01-02", date(2024, 1, 2)]}})
    db.collection("empty").count({"id": 1})
    assert caplog.messages == []


def test_a_filter_is_judged_by_the_records_that_are_live_by_then(docs, caplog):
    docs.count({"due": "soon"})
    docs.add([3, 4], metadata=[{"due": date.max}, {"due": "soon"}])
    docs.delete(4)
    docs.count({"due": "soon"})
    assert len(caplog.messages) == 1


def test_a_filter_is_judged_again_after_another_handle_has_written(db, docs, caplog, monkeypatch):
    docs.count({"due": "soon"})
    with swdb.open(db.path, durability="off") as other:
        other["default"].add(3, metadata={"due": date.max})
    monkeypatch.setattr(warnings, "monotonic", lambda: sys.float_info.max)
    docs.count({"due": "soon"})
    assert len(caplog.messages) == 1


def test_a_field_is_examined_once_however_many_filters_name_it(docs, monkeypatch):
    monkeypatch.setattr(warnings, "monotonic", lambda: 0.0)
    examined, examine = [], mistakes.examine
    monkeypatch.setattr(mistakes, "examine", lambda *x: examined.append(x[-1]) or examine(*x))
    for value in "abc":
        docs.search(QUERY, where={"tag": value, "absent": value, "at": value})
    assert sorted(examined) == [("absent", str), ("at", str), ("tag", str)]


def test_texts_that_nothing_can_find_are_stored_with_one_warning(db, docs, caplog):
    docs.add(3, texts="the collection has vectors")
    db.collection("encoded", encoder="bm25").add(1, texts="...")
    db.collection("bare").add(0, metadata={"a": 1})
    assert caplog.messages == []
    db["bare"].add([1, 2], texts=["tide", None])
    db["bare"].upsert([3], [None], texts=["moon"])
    (message,) = caplog.messages
    assert "'bare'" in message
    assert 'encoder="bm25:english"' in message
    assert db["bare"][1].text == "tide"


def test_a_handler_runs_only_when_the_write_lock_is_free(db, docs):
    class Storing(logging.Handler):
        def emit(self, record):
            with swdb.open(db.path, timeout=0, durability="off") as other:
                log = other.collection("log", encoder="bm25")
                log.add(len(log), texts=record.getMessage())

    logging.getLogger("swdb").addHandler(handler := Storing())
    try:
        docs.delete(where={"id": 1})
        with swdb.open(db.path) as second, db.transaction():
            second["default"].count({"id": 1})
            docs.count({"at": "x"})
            db.collection("bare").add(1, texts="tide")
        assert len(db["log"]) == 4
        with suppress(KeyError), db.transaction():
            docs.count({"text": "x"})
            raise KeyError
        docs.count({"text": "x"})
    finally:
        logging.getLogger("swdb").removeHandler(handler)
    assert len(db["log"]) == 5
