import math
from datetime import timedelta, timezone
from itertools import pairwise, product

import numpy as np
import pytest
from filter_model import equal, ids, kind, metadata, ordered
from hypothesis import given, settings
from hypothesis import strategies as st

from swdb.filters.field_keys import (
    ALL_KINDS,
    ID_PATH,
    comparable_range,
    encode,
    field_path,
    int_id_keys,
    record_keys,
)

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=50)
zones = st.sampled_from([None, timezone(timedelta(hours=-23)), timezone(timedelta(minutes=330))])


def assert_sorts_alike(values):
    for a, b in pairwise(sorted(values, key=ordered)):
        assert encode(a) == encode(b) if ordered(a) == ordered(b) else encode(a) < encode(b)


@pytest.mark.parametrize(
    "values",
    [
        st.integers() | st.floats(allow_nan=False),
        st.text(st.sampled_from("\0a\x7f\x80é\ud7ff\ud800\udfff\uffff\U00010000"), max_size=3),
        st.binary(max_size=3),
        st.datetimes(timezones=zones),
    ],
    ids=["numbers", "strings", "bytes", "datetimes"],
)
@seeded
@given(st.data())
def test_keys_sort_as_their_values_do(values, data):
    assert_sorts_alike(data.draw(st.lists(values, min_size=2, max_size=10)))


def test_ints_and_floats_compare_exactly_around_every_power_of_two():
    values = [0, 0.0, 5e-324, math.inf]
    for exponent in range(1100):
        values += [2**exponent - 1, 2**exponent, 2**exponent + 1]
        if exponent < 1024:
            power = 2.0**exponent
            values += [math.nextafter(power, 0), power, math.nextafter(power, math.inf), 1 / power]
    assert_sorts_alike(values + [-value for value in values])


SCALARS = [None, False, True, math.nan, -math.inf, -1, 0, 1, 1.0, math.inf, "", "1", b"", b"1"]
CONTAINERS = [[], {}, [[]], [1], [1.0], [True], ["a", "b"], ["ab"], ["a", 1], {"a": 1}, {"a": [1]}]


def test_values_share_a_key_only_when_they_are_equal():
    for a, b in product([*SCALARS, *CONTAINERS, {"a": 1, "b": 2}, {"b": 2, "a": 1}], repeat=2):
        assert (encode(a) == encode(b)) == equal(a, b), (a, b)


def test_a_comparable_range_holds_one_kind():
    for a, b in product(SCALARS, SCALARS + CONTAINERS):
        low, high = comparable_range(encode(a))
        assert (low <= encode(b) < high) == (kind(a) == kind(b)), (a, b)
        assert ALL_KINDS[0] <= encode(b) < ALL_KINDS[1]


def test_int_ids_get_the_same_keys_in_bulk_as_one_by_one():
    near_powers = [s * 2**e + d for s in (1, -1) for e in range(63) for d in (-1, 0, 1)]
    drawn = np.random.default_rng(0).integers(-(2**63), 2**63, 2000) >> np.arange(2000) % 64
    numbers = [*near_powers, -(2**63), 2**63 - 1, *drawn.tolist()]
    keys, offsets = int_id_keys(np.array(numbers, np.int64))
    assert [[keys[a:b]] for a, b in pairwise(offsets)] == [record_keys(n, None) for n in numbers]


def test_no_ids_give_no_keys():
    keys, offsets = int_id_keys(np.empty(0, np.int64))
    assert (keys, offsets.tolist()) == (b"", [0])


@seeded
@given(ids, metadata)
def test_a_records_keys_are_distinct_and_start_with_its_id(id, fields):
    keys = record_keys(id, fields)
    assert keys[0] == ID_PATH + encode(id)
    assert len(set(keys)) == len(keys)
    assert not any(key.startswith(ID_PATH) for key in keys[1:])


@seeded
@given(st.lists(st.sampled_from(["", "a", "a.b", "é" * 31, "n" * 64, "n" * 65]), min_size=1))
def test_a_nested_field_has_the_path_of_its_dotted_name(names):
    value = 7
    for name in reversed(names):
        value = {name: value}
    assert field_path(".".join(names)) + encode(7) in record_keys(0, value)


def test_a_long_name_is_not_repeated_in_every_key():
    assert max(map(len, record_keys(0, {"n" * 100_000: list(range(100))}))) < 100
