"""Long strings in metadata cost what texts do, and filters on them stay right."""

from concurrent.futures import ThreadPoolExecutor

import filter_model
from hypothesis import given, settings
from hypothesis import strategies as st

import swdb

# Their keys end on both sides of each length at which something changes, and share long starts.
strings = st.builds(
    lambda size, tail, more: "s" * size + tail + "s" * more,
    st.sampled_from([0, 250, 252, 253, 254, 255, 268, 269, 270, 400]),
    st.text("rst", max_size=2),
    st.sampled_from([0, 0, 30]),
)
values = strings | strings.map(str.encode)
operators = st.sampled_from(["$eq", "$ne", "$gt", "$gte", "$lt", "$lte", "$contains"])
conditions = st.dictionaries(operators, values, min_size=1, max_size=2) | st.builds(
    lambda choices: {"$in": choices}, st.lists(values, max_size=4)
)
filters = st.dictionaries(st.sampled_from(["a", "$id"]), conditions, min_size=1, max_size=1)


@settings(max_examples=40)
@given(
    st.dictionaries(strings, values | st.lists(values, max_size=2), min_size=10, max_size=30),
    st.lists(filters | st.builds(lambda *x: {"$or": list(x)}, filters, filters), min_size=10),
)
def test_filters_on_long_values_agree_with_the_model(records, wheres):
    with swdb.open(maintenance="manual") as db:
        docs = db.collection()
        docs.add(list(records), metadata=[{"a": value} for value in records.values()])
        for where in wheres:
            wanted = [id for id, x in records.items() if filter_model.matches(where, id, {"a": x})]
            assert [record.id for record in docs.scan(where)] == wanted
        assert db.check() == []


def test_the_field_index_does_not_hold_long_values(db):
    docs = db.collection()
    docs.add(range(100), metadata=[{"body": f"{id} " * 5000} for id in range(100)])
    assert docs.stats()["bytes"]["fields"] < 100 * 400


def test_an_old_snapshot_still_matches_a_long_value_that_has_since_been_deleted(db):
    docs, where = db.collection(), {"body": {"$contains": "needle"}}
    docs.add(range(3), metadata=[{"body": "hay " * 100 + x} for x in ("needle", "needle", "hay")])
    with ThreadPoolExecutor(1) as other, db.snapshot():
        other.submit(docs.delete, [0, 2]).result()
        assert other.submit(docs.count, where).result() == 1
        assert [record.id for record in docs.scan(where)] == [0, 1]
