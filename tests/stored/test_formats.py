"""A database that a release wrote must open, whole, in every later one."""

import lzma
from collections import Counter
from pathlib import Path

import pytest
from model import THOROUGH, assert_exact, assert_sound, kinds_of, scores
from stored.records import SETTINGS, record, records

import swdb
from swdb.storage import keys


@pytest.fixture
def stored(tmp_path):
    packed = Path(__file__).with_name("format-1.mdb.xz").read_bytes()
    (tmp_path / "data.mdb").write_bytes(lzma.decompress(packed))
    with swdb.open(tmp_path, durability="off", maintenance="manual") as db:
        yield db
        assert db.check() == []


@pytest.mark.parametrize("name", SETTINGS)
def test_format_1_has_its_records_and_takes_writes(stored, name):
    docs, expected = stored[name], records(name)
    assert kinds_of(docs) == ["buffer", "flat", "wave"]
    assert SETTINGS[name].items() <= docs.stats()["settings"].items()
    assert list(docs.scan()) == docs.get_many([x.id for x in expected]) == expected
    assert docs.count({"group": 3}) == sum((x.metadata or {}).get("group") == 3 for x in expected)
    assert docs.search(expected[1].vector, where={"$id": expected[1].id})[0].id == expected[1].id
    docs.add(*record(name, 9001)[:2])
    docs.optimize()
    assert list(docs.scan()) == [*expected, record(name, 9001)]


def test_format_1_is_searched_by_every_method(stored, kernels):
    docs, expected = stored["numbers"], records("numbers")
    with stored._store.read() as reader:
        assert any(key[keys.SEGMENT_BYTES :].startswith(b"asketches") for key in reader.keys(b"C"))
    queries = [record("numbers", i).vector for i in range(3000, 3020)]
    for query in queries:
        assert_exact(docs.search(query, recall=1.0), scores(expected, query), 10)
        assert_sound(docs.search(query), scores(expected, query), 10)
    for params in (THOROUGH, swdb.SearchParams(), swdb.SearchParams(accumulate=True)):
        assert docs.measure_recall(queries, params=params).recall > 0.8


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
