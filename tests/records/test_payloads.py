import enum
import math
import random
from collections import OrderedDict
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta, timezone
from types import MappingProxyType

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import swdb
from swdb.errors import CorruptionError, InputError
from swdb.records.payloads import (
    MAX_METADATA_BYTES,
    MAX_TEXT_BYTES,
    pack,
    pack_texts,
    plain,
    unpack,
)
from swdb.records.values import MAX_DEPTH

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100)
strings = st.text(st.sampled_from("a.$\0é潮\ud83c\udf0a\U0001f30a"), max_size=5)
zones = st.sampled_from([None, UTC, timezone(timedelta(hours=-23, microseconds=1))])
scalars = st.one_of(
    st.sampled_from([None, True, False, 2**64 - 1, 2**64, -(2**63), -(2**63) - 1, -(2**71)]),
    st.integers(),
    st.floats(),
    strings,
    st.binary(max_size=5),
    st.dates(),
    st.datetimes(timezones=zones).map(lambda moment: moment.replace(fold=0)),
)
values = st.recursive(
    scalars, lambda inner: st.lists(inner) | st.dictionaries(strings, inner), max_leaves=6
)


def test_texts_are_packed_alike_alone_and_together():
    noise = random.Random(0).randbytes(3000).decode("latin-1")
    texts = ["", "é\ud83c", noise, *("x" * size for size in range(1010, 1030))]
    assert pack_texts(texts) == [pack(None, text) for text in texts]
    assert pack_texts([*texts, None]) is pack_texts([*texts, b"x"]) is None


@seeded
@given(st.none() | st.dictionaries(strings, values, max_size=3), st.none() | strings)
def test_metadata_and_text_come_back_with_their_types(metadata, text):
    assert repr(unpack(pack(metadata, text))) == repr((metadata, text))
    assert repr(plain(metadata)) == repr(metadata)


@seeded
@given(st.lists(st.tuples(st.none() | st.dictionaries(strings, values), strings), max_size=3))
def test_hits_have_the_metadata_and_text_that_were_stored(pairs):
    with swdb.open() as db:
        docs, columns = db.collection(), [[pair[i] for pair in pairs] for i in (0, 1)]
        docs.add(range(len(pairs)), [{0: 1.0}] * len(pairs), metadata=columns[0], texts=columns[1])
        assert repr([hit[2:] for hit in docs.search({0: 1.0})]) == repr(pairs)


def test_a_record_with_neither_takes_no_bytes():
    assert pack(None, None) == b""
    assert unpack(pack({}, "")) == ({}, "")


class Colour(enum.StrEnum):
    RED = "red"


class Level(enum.IntEnum):
    HIGH = 3


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        ((1, (2,)), [1, [2]]),
        (OrderedDict(a=1), {"a": 1}),
        (MappingProxyType({Colour.RED: Colour.RED}), {"red": "red"}),
        (Level.HIGH, 3),
        (bytearray(b"a"), b"a"),
        (np.True_, True),
        (np.uint64(2**64 - 1), 2**64 - 1),
        (np.float32(0.5), 0.5),
        (np.float64("inf"), math.inf),
        (np.str_("a"), "a"),
        (np.datetime64("2024-03-01T12:00", "ns"), datetime(2024, 3, 1, 12)),
    ],
)
def test_look_alikes_become_built_in_values(value, expected):
    assert repr(plain({"a": value})) == repr({"a": expected})
    assert repr(unpack(pack({"a": value}, Colour.RED))) == repr(({"a": expected}, "red"))


@pytest.mark.parametrize(
    ("metadata", "text", "message"),
    [
        ([1], None, "must be a dict, not list"),
        (None, b"a", "must be a str, not bytes"),
        ({1: 2}, None, "keys must be strings"),
        ({"a": [0, {"b": {1}}]}, None, r"metadata\['a'\]\[1\]\['b'\] is of type set"),
        ({"a": np.timedelta64(1, "s")}, None, "is of type timedelta64"),
        ({"a": np.datetime64("12000-01-01")}, None, "outside the years"),
    ],
)
def test_what_cannot_be_stored_is_refused_with_its_place(metadata, text, message):
    with pytest.raises(InputError, match=message):
        pack(metadata, text)


def test_nesting_is_allowed_up_to_the_limit():
    metadata = 1
    for _ in range(MAX_DEPTH):
        metadata = {"a": metadata}
    assert unpack(pack(metadata, None)) == (metadata, None)
    with pytest.raises(InputError, match="nested more than"):
        pack({"a": metadata}, None)


def test_metadata_that_contains_itself_is_refused():
    metadata = {}
    metadata["a"] = [metadata]
    with pytest.raises(InputError, match="contains itself"):
        pack(metadata, None)


def test_metadata_past_the_limit_is_refused():
    doubling = ["a" * 1000]
    for _ in range(25):
        doubling = [doubling, doubling]
    for value in ("a" * MAX_METADATA_BYTES, "é" * (MAX_METADATA_BYTES // 2), doubling):
        with pytest.raises(InputError, match="more than 1 MiB"):
            pack({"a": value}, None)


def test_text_is_allowed_up_to_the_limit():
    text = "a" * MAX_TEXT_BYTES
    assert len(unpack(pack(None, text))[1]) == MAX_TEXT_BYTES
    with pytest.raises(InputError, match="more than 64 MiB"):
        pack(None, text + "a")


def test_long_text_is_compressed_and_noise_does_not_grow():
    noise = {"a": random.Random(0).randbytes(5000)}
    assert len(pack(None, "tide " * 1000)) < 100
    assert len(pack(noise, None)) < 5010


def test_what_is_unpacked_outlives_its_buffer():
    buffer = bytearray(pack({"a": b"bytes"}, "text"))
    unpacked = unpack(memoryview(buffer))
    buffer.clear()  # This fails while a view of it is held.
    assert unpacked == ({"a": b"bytes"}, "text")


def test_threads_compress_and_decompress_at_once():
    texts = [f"tide {n} " * 5000 for n in range(100)]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda text: unpack(pack(None, text))[1], texts)) == texts


@pytest.mark.parametrize("text", ["short", "tide " * 1000], ids=["raw", "compressed"])
def test_damage_raises_nothing_but_corruption_error(text):
    value = pack({"a": [1.5, 2**70, datetime(2024, 1, 1, tzinfo=UTC)], "b": {"c": date.max}}, text)
    for damaged in (value + b"\0", *(value[:end] for end in range(1, len(value)))):
        with pytest.raises(CorruptionError):
            unpack(damaged)
    for place in range(len(value)):
        for byte in range(256):
            with suppress(CorruptionError):
                unpack(value[:place] + bytes([byte]) + value[place + 1 :])


@pytest.mark.parametrize(
    "body", [1, [None], [1, None], [None, 1], [{"a": msgpack.ExtType(9, b"")}]]
)
def test_a_body_of_the_wrong_shape_is_corrupt(body):
    with pytest.raises(CorruptionError):
        unpack(b"\0" + msgpack.packb(body))
