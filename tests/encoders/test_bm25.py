import math
from collections import Counter

import numpy as np
import pytest

import swdb
from swdb.encoders import load

TEXTS = {"a": "The moon pulls the tides.", "b": "A wave breaks.", "c": "Tide tables"}


@pytest.fixture
def docs(db):
    docs = db.collection(encoder="bm25")
    docs.add(list(TEXTS), texts=list(TEXTS.values()))
    return docs


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Running_dogs, 42x!", ["run", "dog", "42x"]),
        ("CAFÉS cafe\u0301s ｃａｆｅｓ ca\u00adfes", ["cafe"] * 4),  # noqa: RUF001
        ("Straße İstanbul ΆΛΦΑ", ["strass", "istanbul", "αλφα"]),
        ("हिन्दी भाषा", ["हिन्दी", "भाषा"]),
        ("Чайки, прилив", ["чайки", "прилив"]),
        ("満潮時。GPU版", ["満", "潮", "時", "満潮", "潮時", "gpu", "版"]),
        ("Windows™ tide¹", ["window", "tide"]),
        ("\ud800 🌊 ...", []),
    ],
    ids=range(8),
)
def test_tokens_are_the_same_in_every_release(text, expected):
    assert load("bm25").probe(text, is_query=True) == Counter(expected)


def test_scores_are_bm25s(docs):
    def score(length):
        return math.log(1 + 1.5 / 2.5) * 2.2 / (1 + 1.2 * (0.25 + 0.75 * length / 60))

    hits = docs.search("TIDE?")
    assert [hit[:2] for hit in hits] == [
        ("c", pytest.approx(score(2))),
        ("a", pytest.approx(score(5))),
    ]
    assert {"index": "flat", "idf": True}.items() <= docs.stats()["settings"].items()


def test_a_text_serves_wherever_a_query_does(docs):
    assert docs.search_batch(iter(["waves", {"moon": 1}, ""])) == [
        docs.search("wave"),
        docs.search("moon"),
        [],
    ]
    assert [part.term for part in docs.explain("pulling tides", "a")] == ["pull", "tide"]
    docs.tune(["tide"] * 50)
    assert docs.measure_recall(["tide"]).recall == 1


@pytest.mark.parametrize("dtype", [object, str, np.dtypes.StringDType()], ids=str)
def test_queries_may_be_any_of_numpys_arrays_of_strings(docs, dtype):
    assert docs.search_batch(np.array(["waves"], dtype)) == [docs.search("wave")]


def test_only_a_record_without_a_vector_is_encoded(docs):
    docs.upsert(["a", "b", "c"], [{"own": 1.0}, None, {}], texts=["moon", "sun", "sun"])
    docs.add("d", texts="suns")
    docs.add("e")
    assert [list(record.vector) for record in docs.scan()] == [["own"], ["sun"], [], ["sun"], []]
    docs.update("a", text="Stars")
    docs.update("b", metadata={"n": 1})
    docs.update("d", vector=None)
    assert [list(record.vector) for record in docs.scan()] == [["star"], ["sun"], [], [], []]


def test_mistakes_are_named(db, docs):
    with pytest.raises(swdb.InputError, match="has no encoder"):
        db.collection("plain").search("tide")
    with pytest.raises(swdb.InputError, match="record 'x': the text must be a str"):
        docs.add(["x"], texts=[b"bytes"])
    with pytest.raises(swdb.InputError, match="was made with encoder=None"):
        db.collection("plain", encoder="bm25")
