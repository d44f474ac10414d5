"""A database that a release wrote must open, whole, in every later one."""

import datetime
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from model import THOROUGH, assert_exact, assert_sound, kinds_of, scores
from stored.records import NEW_SETTINGS, SETTINGS, new_records, record, records, unpack

import swdb
from swdb.storage import keys

every_format = pytest.mark.parametrize("stored", [1, 2], indirect=True)
format_2 = pytest.mark.parametrize("stored", [2], indirect=True)


@pytest.fixture
def stored(tmp_path, request):
    """Format 1, unless a test asks for another."""
    path = unpack(getattr(request, "param", 1), tmp_path)
    with swdb.open(path, durability="off", maintenance="manual") as db:
        yield db
        assert db.check() == []


@every_format
@pytest.mark.parametrize("name", SETTINGS)
def test_a_stored_database_has_its_records_and_takes_writes(stored, name):
    docs, expected = stored[name], records(name)
    assert kinds_of(docs) == ["buffer", "flat", "wave"]
    assert SETTINGS[name].items() <= docs.stats()["settings"].items()
    assert list(docs.scan()) == docs.get_many([x.id for x in expected]) == expected
    assert docs.count({"group": 3}) == sum((x.metadata or {}).get("group") == 3 for x in expected)
    assert docs.search(expected[1].vector, where={"$id": expected[1].id})[0].id == expected[1].id
    docs.add(*record(name, 9001)[:2])
    docs.optimize()
    assert list(docs.scan()) == [*expected, record(name, 9001)]


@every_format
def test_a_stored_database_is_searched_by_every_method(stored, kernels):
    docs, expected = stored["numbers"], records("numbers")
    with stored._store.read() as reader:
        assert any(key[keys.SEGMENT_BYTES :].startswith(keys.CHUNKS) for key in reader.keys(b"C"))
    queries = [record("numbers", i).vector for i in range(3000, 3020)]
    for query in queries:
        assert_exact(docs.search(query, recall=1.0), scores(expected, query), 10)
        assert_sound(docs.search(query), scores(expected, query), 10)
    for params in (THOROUGH, swdb.SearchParams(), swdb.SearchParams(accumulate=True)):
        assert docs.measure_recall(queries, params=params).recall > 0.8


@format_2
@pytest.mark.parametrize("name", NEW_SETTINGS)
def test_format_2_has_its_new_kinds_of_records_and_indexes(stored, name, kernels):
    docs, (expected, dense) = stored[name], zip(*new_records(name), strict=True)
    assert NEW_SETTINGS[name].items() <= docs.settings.items()
    assert tuple(found := list(docs.scan())) == expected
    assert tuple(None if x.dense is None else x.dense.tolist() for x in found) == dense
    for field, value in [("day", datetime.date(2020, 1, 5)), ("long", "x" * 300 + "moon")]:
        assert docs.count({field: value}) == sum(x.metadata[field] == value for x in expected) > 0
    matrix = np.array([x for x in dense if x])
    if name == "bytes":
        assert_exact(docs.search({1: 1, 10: -2}, recall=1.0), scores(expected, {1: 1, 10: -2}), 10)
        assert_sound(docs.search({1: 1, 10: -2}), scores(expected, {1: 1, 10: -2}), 10)
        matrix /= np.linalg.norm(matrix, axis=1, keepdims=True)
    else:
        assert {x.id for x in docs.search("Gulls", 100)} == {
            x.id for x in expected if x.id % 7 == 5
        }
    hits = docs.search(None, dense=matrix[0], recall=0.99)
    assert [x.score for x in hits] == pytest.approx(np.sort(matrix @ matrix[0])[::-1][:10], 1e-5)
    docs.add("new", expected[0].vector, texts="new waves", dense=dense[1])
    docs.optimize()
    assert list(docs.scan())[:-1] == found


def test_format_1_is_upgraded_by_the_first_write_and_then_indexed_anew(stored, wait_for):
    data = Path(stored.path, "data.mdb")
    before = data.read_bytes()
    with swdb.open(stored.path, durability="off") as db:
        assert db["numbers"].search(record("numbers", 1).vector)
        assert not db["numbers"].stats()["maintenance"]["pending"]
        assert (db["numbers"].stats()["bytes"]["sketches"], data.read_bytes()) == (0, before)
        db.collection("other")
        wait_for(lambda: stored["numbers"].stats()["bytes"]["sketches"])
        assert list(db["numbers"].scan()) == records("numbers")


def test_a_wave_segment_of_format_1_is_calibrated_when_it_is_first_searched(stored):
    docs = stored["numbers"]
    queries = [record("numbers", i).vector for i in range(3000, 3050)]
    assert docs.measure_recall(queries, recall=0.9).recall >= 0.88
    (wave,) = (x for x in docs.stats()["segments"] if x["kind"] == "wave")
    assert wave["methods"]["0.9"] == "accumulation"


def test_format_1_can_be_counted_renamed_altered_and_vacuumed(stored):
    name, *others = SETTINGS
    expected = {x: records(x) for x in others} | {"renamed": records(name)[1:]}
    groups = Counter(x.metadata["group"] for x in records(name) if "group" in (x.metadata or {}))
    assert stored[name].count_by("group") == groups
    stored.rename(name, "renamed")
    stored["renamed"].delete(records(name)[0].id)
    stored["renamed"].alter(index="flat")
    stored.vacuum()
    assert {x: list(stored[x].scan()) for x in stored} == expected
