import random

import pytest

import swdb
from swdb.encoders import counting, load

PARTS = ["a", "Ab", "tides", "x" * 7, "x" * 8, "é", "満", "\u0301", "\ud800", "\0", *"  _+#-'7"]


def random_texts(seed, count):
    chance = random.Random(seed)
    return ["".join(chance.choices(PARTS, k=chance.choice([0, 3, 60]))) for _ in range(count)]


@pytest.mark.parametrize("name", ["bm25", "bm25:english", "bm25:code"])
def test_texts_get_the_same_vectors_alone_and_in_a_batch(name):
    texts = random_texts(1, 150)
    alone = load(name).encode(texts, queries=False, as_ints=False)
    with swdb.open() as db:
        docs = db.collection(encoder=name)
        docs.add(range(150), alone)
        docs.add(range(150, 300), texts=texts)
        docs.add(range(300, 310), texts=["..."] * 10)
        vectors = [record.vector for record in docs.scan()]
    assert vectors == vectors[:150] * 2 + [{}] * 10


def test_the_cache_of_pieces_is_bounded(monkeypatch):
    monkeypatch.setattr(counting, "_MOST_CACHED", 2)
    asked = []
    counter = counting.Counter(lambda piece: asked.append(piece) or [piece[0]])
    assert counter.count(f"a a b c a {'d' * 50} {'d' * 50}") == {"a": 3, "b": 1, "c": 1, "d": 2}
    assert [piece[0] for piece in asked] == list("abcadd")
