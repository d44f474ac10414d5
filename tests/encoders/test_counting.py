import random

import pytest

import swdb
from swdb.encoders import counting, load

PARTS = ["a", "Ab", "tides", "x" * 7, "x" * 8, "é", "満", "\u0301", "\ud800", "\0", *"  _+#-'7"]


def random_texts(seed, count):
    chance = random.Random(seed)
    return ["".join(chance.choices(PARTS, k=chance.choice([0, 3, 60, 400]))) for _ in range(count)]


@pytest.mark.parametrize("name", ["bm25", "bm25:english", "bm25:code"])
def test_texts_get_the_same_vectors_alone_and_in_a_batch(name):
    texts = random_texts(1, 150)
    alone = load(name).encode(texts, queries=False, as_ints=False)
    with swdb.open() as db:
        docs = db.collection(encoder=name)
        docs.add(range(150), alone)
        docs.add(range(150, 200), texts=texts[:50])
        docs.add(range(200, 300), texts=texts[50:])
        docs.add(range(300, 310), texts=["..."] * 10)
        vectors = [record.vector for record in docs.scan()]
    assert vectors == vectors[:150] * 2 + [{}] * 10


def test_a_counter_is_kept_unless_it_is_large_or_has_failed(monkeypatch):
    def terms_of(piece):
        asked.append(piece)
        return [piece] * (1 // len(piece.strip("0")))

    asked, counter = [], counting.Counter(terms_of)
    assert counter.count_all(["a b a", "b"]).dicts() == [{"a": 2, "b": 1}, {"b": 1}]
    with pytest.raises(ZeroDivisionError):
        counter.count_all(["b", "0"])
    monkeypatch.setattr(counting, "_MOST_KEPT_BYTES", 0)
    assert counter.count_all(["b"]).dicts() == counter.count_all(["b"]).dicts() == [{"b": 1}]
    assert asked == list("ab0bb")


def test_the_cache_of_pieces_is_bounded(monkeypatch):
    monkeypatch.setattr(counting, "_MOST_CACHED", 2)
    asked = []
    counter = counting.Counter(lambda piece: asked.append(piece) or [piece[0]])
    assert counter.count(f"a a b c a {'d' * 50} {'d' * 50}") == {"a": 3, "b": 1, "c": 1, "d": 2}
    assert [piece[0] for piece in asked] == list("abcadd")


def test_a_text_with_too_many_terms_is_refused_in_a_batch_too(db, monkeypatch):
    for module in ("swdb.writing.texts", "swdb.vectors.checks"):
        monkeypatch.setattr(f"{module}.MAX_TERMS", 3)
    docs = db.collection(encoder="bm25:none")
    with pytest.raises(swdb.InputError, match=r"record 2: .*terms"):
        docs.add(range(5), texts=["a", "a b c", "a b c d", "b", "c"])
    assert len(docs) == 0
