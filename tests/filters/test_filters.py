import math
from datetime import UTC, date, datetime
from itertools import pairwise, product

import numpy as np
import pytest
from filter_model import COMPARISONS, filters, ids, matches, metadata
from hypothesis import given, settings
from hypothesis import strategies as st

from swdb.errors import InputError
from swdb.filters import language as filters_module
from swdb.filters.field_keys import record_keys
from swdb.filters.language import AllOf, AnyOf, Contains, Not, Spans, parse
from swdb.records.payloads import plain

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)


def evaluate(parsed, keys):
    match parsed:
        case Spans(spans):
            bounds = [bound for span in spans for bound in span]
            assert bounds
            assert all(low < high for low, high in spans)
            assert all(a <= b for a, b in pairwise(bounds))
            return any(low <= key < high for low, high in spans for key in keys)
        case Contains(low, high, needle):
            return any(low <= key < high and needle in key[len(low) :] for key in keys)
        case AllOf(parts):
            return all(evaluate(part, keys) for part in parts)
        case AnyOf(parts):
            return any(evaluate(part, keys) for part in parts)
        case Not(part):
            return not evaluate(part, keys)


def passes(where, fields, id=0):
    return evaluate(parse(where), record_keys(id, plain(fields)))


@seeded
@given(st.tuples(*[filters] * 3), st.tuples(*[st.tuples(ids, metadata)] * 4))
def test_a_parsed_filter_agrees_with_the_model(wheres, records):
    for where, (id, fields) in product(wheres, records):
        assert passes(where, fields, id) == matches(where, id, fields)


EDGES = [
    *(None, False, True, math.nan, -math.inf, math.inf, 0, -0.0, 5e-324, -5e-324, 1, 1.0, -1, -1.5),
    *(2**53, 2**53 + 1, float(2**53), -(2**53) - 1, 2**1024, -(2**1024), 1.7e308),
    *("", "\0", "a", "a\0", "\ud800", "\U0010ffff", b"", b"\0", b"a", b"\xff"),
    *(datetime.min, datetime.max, datetime(2024, 1, 1), datetime(2024, 1, 1, tzinfo=UTC)),
    *(date.min, date.max, date(2024, 1, 1), date(2024, 1, 2)),
]


@pytest.mark.parametrize("operator", ["$eq", "$ne", *COMPARISONS])
def test_every_pair_of_edge_values_agrees_with_the_model(operator):
    for operand, fields in product(EDGES, [{}, *({"a": value} for value in EDGES)]):
        where = {"a": {operator: operand}}
        assert passes(where, fields) == matches(where, 0, fields), (where, fields)


LONG = "n" * 70


@pytest.mark.parametrize(
    ("where", "fields", "expected"),
    [
        ({}, None, True),
        ({"a": 1}, {"a": 1.0}, True),
        ({"a": 1}, {"a": True}, False),
        ({"a": 1, "b": 2}, {"a": 1, "b": 3}, False),
        ({"a": {"$gt": 1}}, {"a": "2"}, False),
        ({"a": {"$ne": 1}}, {}, True),
        ({"a": {"$nin": [1]}}, None, True),
        ({"a": None}, {}, True),
        ({"a": None}, {"a": []}, False),
        ({"a": {"$exists": True}}, {"a": None}, True),
        ({"a": {"$exists": True}}, {"a": []}, True),
        ({"a": {"$exists": True}}, {"ab": 1, "a.b": 1}, False),
        ({"a": {"$in": []}}, {"a": 1}, False),
        ({"a": 2}, {"a": [1, 2]}, True),
        ({"a": {"$ne": 2}}, {"a": [1, 2]}, False),
        ({"a": [1, 2]}, {"a": [1, 2]}, True),
        ({"a": [2, 1]}, {"a": [1, 2]}, False),
        ({"a": 1}, {"a": [[1]]}, False),
        ({"a": [1]}, {"a": [[1]]}, True),
        ({"a": {"$gt": 4, "$lt": 2}}, {"a": [1, 5]}, True),
        ({"a": {"x": 1, "y": 2}}, {"a": {"y": 2.0, "x": 1}}, True),
        ({"a": {"x": 1}}, {"a": {"x": 1, "y": 2}}, False),
        ({"a": {"$eq": {"$gt": 1}}}, {"a": {"$gt": 1}}, True),
        ({"a.b": 1}, {"a": [{"b": 2}, {"b": [1]}]}, True),
        ({"a.b": 1}, {"a": [[{"b": 1}]]}, False),
        ({"a.b": 1}, {"a.b": 1}, True),
        ({"a.0": 1}, {"a": [1]}, False),
        ({f"{LONG}.{LONG}.b": 1}, {LONG: {f"{LONG}.b": 1}}, True),
        ({f"{LONG}a": 1}, {f"{LONG}b": 1}, False),
        ({"a": {"$contains": "id"}}, {"a": ["moon", "tide"]}, True),
        ({"a": {"$contains": "ID"}}, {"a": "tide"}, False),
        ({"a": {"$contains": "a"}}, {"a": "b"}, False),
        ({"a": {"$contains": "id"}}, {"a": b"tide"}, False),
        ({"a": {"$not": {"$gt": 1}}}, {}, True),
        ({"$not": {"a": 1}}, {"a": 1}, False),
        ({"$or": [{"a": {"$lt": 5}}, {"a": 2}]}, {"a": 4}, True),
        ({"$id": 0}, {"$id": 1}, True),
        ({"$id": "0"}, None, False),
    ],
)
def test_filters_and_the_model_have_the_documented_meaning(where, fields, expected):
    assert passes(where, fields) == expected
    assert matches(where, 0, fields) == expected


@pytest.mark.parametrize("choices", [(1, 2), {2, 1}, range(1, 3), np.array([1.0, 2.0])])
def test_in_takes_any_collection_of_values(choices):
    assert parse({"a": {"$in": choices}}) == parse({"a": {"$in": [1, 2]}})


def test_the_order_of_keys_does_not_change_the_parsed_filter():
    one = parse({"a": 1, "b": {"$gt": 1, "$lt": 5}})
    other = parse({"b": {"$lt": 5, "$gt": 1}, "a": np.int8(1)})
    assert {one} == {other}


def test_an_or_of_equalities_is_one_set_of_spans():
    assert parse({"$or": [{"a": n} for n in range(50)]}) == parse({"a": {"$in": range(50)}})


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("year > 3", "where must be a dict"),
        ([{"a": 1}], "where must be a dict"),
        ({1: 2}, "keys must be strings"),
        ({"$nor": [{"a": 1}]}, r"where\['\$nor'\] is unknown"),
        ({"$gt": 1}, "is unknown"),
        ({"a": {"$regex": "x"}}, r"where\['a'\]\['\$regex'\] is not an operator"),
        ({"a": {"$gt": 1, "b": 2}}, "is not an operator"),
        ({"$and": []}, "non-empty list"),
        ({"$or": {"a": 1}}, "non-empty list"),
        ({"$or": [{"a": 1}, 2]}, r"where\['\$or'\]\[1\] must be a dict"),
        ({"$not": None}, "must be a dict"),
        ({"a": {"$not": 1}}, "dict of operators"),
        ({"a": {"$in": "abc"}}, "list of values"),
        ({"a": {"$in": np.zeros((2, 2))}}, "list of values"),
        ({"a": {"$nin": [1, object()]}}, r"\[1\] is of type object"),
        ({"a": {"$gt": [1]}}, "has no order"),
        ({"a": {"$exists": "yes"}}, "True or False"),
        ({"a": {"$contains": 1}}, "str or bytes"),
        ({"a": {"$datetime": "soon"}}, r"where\['a'\] has the \$datetime 'soon'.*ISO 8601"),
        ({"a": {"$in": [{"$datetime": 2024}]}}, r"\[0\] has the \$datetime 2024"),
        ({"a": {"$not": {"$datetime": "2024-01-02"}}}, "dict of operators"),
    ],
)
def test_a_bad_filter_is_refused_with_its_place(where, message):
    with pytest.raises(InputError, match=message):
        parse(where)


def test_a_filter_that_contains_itself_is_refused():
    where, operators = {}, {}
    where["$and"], operators["$not"] = [where], operators
    for looped in (where, {"a": operators}, {"a": {"$eq": where}}):
        with pytest.raises(InputError, match="contains itself"):
            parse(looped)


def test_a_filter_too_large_to_expand_is_refused(monkeypatch):
    monkeypatch.setattr(filters_module, "MAX_VALUES", 1000)
    doubling = {"a": 1}
    for _ in range(30):
        doubling = {"$or": [doubling, doubling]}
    for where in (doubling, {"a": {"$in": range(10**18)}}, {"a": {"$in": np.arange(2000)}}):
        with pytest.raises(InputError, match="more than 1,000"):
            parse(where)


words = st.sampled_from(["a", "$id", "$and", "$or", "$not", "$in", "$gt", "$exists", "$contains"])
anything = st.recursive(
    st.sampled_from([*EDGES, 1j, {1}, np.arange(2)]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(words, inner, max_size=2),
    max_leaves=5,
)


@seeded
@given(st.dictionaries(words, anything, min_size=1, max_size=1))
def test_any_structure_is_either_refused_or_a_sound_filter(where):
    try:
        parsed = parse(where)
    except InputError:
        return
    assert evaluate(parsed, record_keys(1, {"a": 1})) in (True, False)
