import math
from datetime import UTC, date, datetime

import pytest
from model import filled

import swdb
from swdb.storage.records import RecordTable


def with_values(db, values, kind="buffer"):
    ids = range(len(values))
    return filled(db, kind, ids, [{1: 1.0}] * len(ids), metadata=[{"f": x} for x in values])


def test_values_come_back_with_their_types_and_the_largest_count_first(db, kind):
    moment, long = datetime(2024, 1, 2, 3, tzinfo=UTC), "x" * 300
    values = [2, 2.5, 3.0, -(2**70), "é\ud800", b"b", None, False, date(2024, 1, 1), moment]
    values += [long + "a", long + "b", "y" * 270, -math.inf]
    docs = with_values(db, [x for i, x in enumerate(values) for _ in range(i + 1)], kind)
    assert repr(docs.count_by("f")) == repr({x: i + 1 for i, x in [*enumerate(values)][::-1]})


def test_equal_values_count_together_under_the_earliest_records_value(db):
    day = date(2024, 1, 1)
    values = [1.0, 1, True, [1, True], False, 0, day, datetime(2024, 1, 1), math.nan, math.nan]
    docs = with_values(db, values)
    assert repr(docs.count_by("f")) == repr({1.0: 4, False: 2, day: 2, math.nan: 2})
    docs.delete([0, 1, 6])
    found = docs.count_by("f", where={"$id": {"$nin": [4, 8, 9]}})
    assert repr(found) == repr({True: 2, 0: 1, datetime(2024, 1, 1): 1})


def test_a_list_counts_once_for_each_distinct_element_and_containers_are_left_out(db):
    docs = with_values(db, [["a", "b", "a"], "b", [], [["a"]], {"g": 5}, [{"g": 5}, {"g": 6.0}]])
    docs.add("no metadata", {1: 1.0})
    assert list(docs.count_by("f").items()) == [("b", 2), ("a", 1)]
    assert repr(docs.count_by("f.g")) == repr({5: 2, 6.0: 1})
    assert docs.count_by("absent") == {}


def test_only_one_payload_is_read_for_each_number_and_none_for_a_string(db, monkeypatch):
    docs, read = with_values(db, ["a", "b", 7, 8] * 50, "flat"), []
    payload = RecordTable.payload
    monkeypatch.setattr(RecordTable, "payload", lambda *x: read.append(x[2]) or payload(*x))
    assert docs.count_by("f") == dict.fromkeys(["a", "b", 7, 8], 50)
    assert read == [2, 3]


@pytest.mark.parametrize("field", [None, 3, ["f"], "$id"])
def test_a_field_must_be_a_name(db, field):
    with pytest.raises(swdb.InputError, match="the name of a metadata field"):
        db.collection().count_by(field)
