import subprocess
import sys
from collections import Counter, namedtuple
from decimal import Decimal
from enum import Enum, IntEnum
from fractions import Fraction
from types import MappingProxyType, SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from swdb.errors import InputError
from swdb.vectors import one_vector, to_batch

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)
describe = "record {}".format
Columns = namedtuple("Columns", "indices values")


def rows_of(batch):
    """The batch as dicts, once its invariants have been checked."""
    arrays = batch.starts, batch.terms, batch.weights, batch.rounded
    assert [array.dtype for array in arrays] == [np.int64, np.int64, np.float32, np.bool_]
    assert all(array.flags.c_contiguous and array.flags.aligned for array in arrays)
    assert batch.starts[0] == 0
    assert batch.starts[-1] == len(batch.terms) == len(batch.weights)
    assert len(batch.rounded) == len(batch)
    terms = batch.terms.tolist()
    if batch.names is not None:
        assert {type(name) for name in batch.names} == {str}
        assert len(set(batch.names)) == len(batch.names)
        terms = [batch.names[term] for term in terms]
    assert batch.kind == (type(terms[0]).__name__ if terms else None)
    pairs = list(zip(terms, batch.weights.tolist(), strict=True))
    rows = [dict(pairs[batch.starts[i] : batch.starts[i + 1]]) for i in range(len(batch))]
    assert sum(map(len, rows)) == len(pairs)
    return rows


def stored(vector):
    cast = {term: float(np.float32(weight)) for term, weight in vector.items()}
    return {term: weight for term, weight in cast.items() if weight}


def is_rounded(vector):
    return any(float(np.float32(weight)) != weight for weight in vector.values())


def as_arrays(vector):
    dtype = object if any(isinstance(term, str) for term in vector) else None
    return {"indices": np.array(list(vector), dtype), "values": np.array(list(vector.values()))}


FORMS = [
    dict,
    Counter,
    MappingProxyType,
    as_arrays,
    lambda v: v.items(),
    lambda v: list(v.items()),
    lambda v: [list(pair) for pair in v.items()],
    lambda v: {"indices": list(v), "values": tuple(v.values())},
    lambda v: Columns(list(v), list(v.values())),
    lambda v: SimpleNamespace(indices=lambda: list(v), values=lambda: list(v.values())),
    lambda v: {(np.str_ if type(t) is str else np.uint64)(t): np.float64(w) for t, w in v.items()},
]
weights = st.floats(-1e38, 1e38) | st.integers(-(2**25), 2**25) | st.sampled_from([0.0, 1e-60])
ints = st.integers(0, 9) | st.integers(0, 2**63 - 1)
words = st.text("a\0\ud800é", max_size=3) | st.sampled_from(["indices", "values"])
batches = st.one_of(
    st.lists(st.dictionaries(terms, weights, max_size=6), max_size=5) for terms in (ints, words)
)


@seeded
@given(batches, st.lists(st.sampled_from(FORMS), min_size=1, max_size=3))
def test_every_form_gives_the_vector_in_float32(vectors, forms):
    given_as = [forms[i % len(forms)](vector) for i, vector in enumerate(vectors)]
    batch = to_batch(iter(given_as), describe)
    assert rows_of(batch) == list(map(stored, vectors))
    assert batch.rounded.tolist() == list(map(is_rounded, vectors))
    assert batch.names is None or len(batch.names) == len(set(batch.terms.tolist()))
    for vector, form in zip(vectors, given_as, strict=True):
        alone = one_vector(form, "query")
        assert rows_of(alone) == [stored(vector)]
        assert alone.rounded.tolist() == [is_rounded(vector)]


@seeded
@given(batches, st.lists(st.integers(0, 99)), st.integers(-7, 7), st.integers(-7, 7))
def test_take_and_slice_pick_rows_as_a_list_does(vectors, picks, start, stop):
    batch = to_batch([*vectors, None], describe)
    rows = rows_of(batch)
    picks = np.array(picks, np.int64) % len(rows)
    assert rows_of(batch.take(picks)) == [rows[i] for i in picks]
    assert batch.take(picks).rounded.tolist() == batch.rounded[picks].tolist()
    assert rows_of(batch.slice(start, stop)) == rows[start:stop]
    assert batch.slice(start, stop).rounded.tolist() == batch.rounded[start:stop].tolist()


def test_a_long_vector_keeps_every_entry():
    vector = {term * 7 % 10_007: term + 0.5 for term in range(10_000)}
    assert rows_of(one_vector(vector, "query")) == [vector]


def test_arrays_of_different_types_keep_their_values():
    vectors = [
        {"indices": np.array([2**63 - 1], np.uint64), "values": np.array([1], np.int8)},
        {"indices": np.array([]), "values": np.array([])},
        {"indices": np.array([3, 0, 1], ">i4")[::2], "values": np.array([0.5, 2], np.float16)},
    ]
    expected = [{2**63 - 1: 1}, {}, {3: 0.5, 1: 2}]
    assert rows_of(to_batch(vectors, describe)) == expected
    assert rows_of(to_batch(np.array(vectors), describe)) == expected


def test_indices_and_values_holding_numbers_are_two_terms():
    vector = {"indices": 1.5, "values": np.array(0.25)}
    assert rows_of(one_vector(vector, "query")) == [{"indices": 1.5, "values": 0.25}]


def test_enum_members_are_terms_by_value():
    word, number = Enum("Word", {"TIDE": "tide"}, type=str), IntEnum("Number", {"FIVE": 5})
    assert rows_of(one_vector({word.TIDE: 1}, "query")) == [{"tide": 1}]
    assert rows_of(one_vector({number.FIVE: 1}, "query")) == [{5: 1}]


@pytest.mark.parametrize(
    ("weight", "rounded"),
    [
        (True, False),
        (np.True_, False),
        (np.array(0.5), False),
        (np.longdouble(0.5), False),
        (Decimal("0.5"), False),
        (Decimal("0.1"), True),
        (Decimal("1e-999"), True),
        (Fraction(1, 3), True),
        (2**60, False),
        (2**60 + 1, True),
        (2**100, False),
    ],
)
def test_any_real_number_is_a_weight(weight, rounded):
    for vector in {4: weight}, as_arrays({4: weight}):
        for batch in one_vector(vector, "query"), to_batch([vector], describe):
            assert rows_of(batch) == [stored({4: float(weight)})]
            assert batch.rounded.tolist() == [rounded]


class Broken:
    indices = values = property(lambda self: 1 / 0)


@pytest.mark.parametrize(
    ("vector", "problem"),
    [
        ({"tide": float("nan")}, "the weight of 'tide' is NaN"),
        ({1: Decimal("sNaN")}, "the weight of 1 is NaN"),
        ({1: -np.inf}, "the weight of 1 is infinite"),
        ({1: 1e39}, "past the range of float32"),
        ({1: 10**5000}, "past the range of float32"),
        ({1: Decimal("1e999")}, "past the range of float32"),
        (np.array([0, 0, 1e300]), "the weight of 2 is 1e.300, past"),
        ({1: "2"}, "not a real number"),
        ({1: None}, "not a real number"),
        ({1: np.complex64(1)}, "not a real number"),
        ({1: np.timedelta64(1, "s")}, "not a real number"),
        ({1: np.ma.masked}, "not a real number"),
        ({1: np.ones(1)}, "not a real number"),
        ({True: 1}, "not bool"),
        ({1.0: 1}, "not float"),
        ([("a", 1), (["b"], 1)], "not list"),
        (Columns(np.array([1.0]), [1]), "not float"),
        (Columns(np.array([1], "m8[ns]"), [1]), "not timedelta64"),
        ({-1: 1}, "the term -1 is outside"),
        ({2**63: 1}, "is outside"),
        (Columns(np.array([2**63], np.uint64), [1]), f"the term {2**63} is outside"),
        ({1: 1, "a": 0}, "all ints or all strings"),
        ({"a": 1, 1: 1}, "all ints or all strings"),
        (Columns([5, 9, 5], [1, 2, 0]), "the term 5 is listed twice"),
        (Columns([2**63 - 1, 9, 2**63 - 1], [1, 2, 3]), "is listed twice"),
        ([("a", 1), (np.str_("a"), 2)], "the term 'a' is listed twice"),
        ({"indices": [1, 2], "values": [1]}, "differ in length: 2 and 1"),
        ({"indices": [1], "values": 1}, "values must be a list"),
        ({"indices": [1], "values": [1], "tide": 1}, "the key 'tide'"),
        (Columns(np.ones((1, 1), int), [1]), "1-D"),
        ([0.5, 0.25, 0.0], "numpy.array"),
        (["ab"], "not a .term, weight. pair"),
        ([(1, 2, 3)], "not a .term, weight. pair"),
        ("tide", "not a vector"),
        (np.ones((2, 2)), "not one vector"),
        (np.array(["a"]), "real numbers"),
        (Broken(), "ZeroDivisionError"),
    ],
)
def test_a_bad_vector_is_refused_by_name(vector, problem):
    with pytest.raises(InputError, match=f"^record 2: .*{problem}"):
        to_batch([{}, None, vector, {}], describe)
    with pytest.raises(InputError, match=f"^query: .*{problem}"):
        one_vector(vector, "query")


def test_kinds_of_term_do_not_mix_across_a_batch():
    with pytest.raises(InputError, match="record 1: the term 'a' follows the term 1"):
        to_batch([{1: 1}, {"a": 1}], describe)


@pytest.mark.parametrize("vector", [{}, {1: 1}, [(1, 0.5)], np.ones(3), Columns([1], [1])])
def test_a_single_vector_is_not_a_batch(vector):
    with pytest.raises(InputError, match="single vector"):
        to_batch(vector, describe)


@pytest.mark.parametrize("value", [None, "tide", b"", 3, np.ones((1, 1, 1)), np.array(1)])
def test_other_things_are_neither_a_batch_nor_a_vector(value):
    with pytest.raises(InputError, match="expected a list of vectors"):
        to_batch(value, describe)
    with pytest.raises(InputError, match="vector"):
        one_vector(value, "query")


atoms = st.none() | st.booleans() | st.integers() | st.floats() | words | st.binary(max_size=2)
junk = st.recursive(
    atoms, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(atoms, inner), max_leaves=8
)


@seeded
@given(junk)
def test_a_vector_is_judged_alike_alone_and_in_a_batch(value):
    def outcome(convert):
        try:
            return rows_of(convert())[-1]
        except InputError as error:
            return str(error)

    alone = outcome(lambda: one_vector({} if value is None else value, "record 1"))
    assert alone == outcome(lambda: to_batch([None, value], describe))


def test_converting_imports_neither_scipy_nor_torch(tmp_path):
    code = (
        "import sys; from swdb.vectors import one_vector; one_vector([(1, 0.0)], 'query');"
        "assert not {'scipy', 'torch'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=tmp_path)
