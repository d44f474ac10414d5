"""BM25 for a language follows the collection's mean length, whatever has been written."""

import math
import random
from collections import Counter
from contextlib import suppress

import pytest

import swdb
from swdb.merging.changes import apply

WORDS = [f"w{i}" for i in range(40)]


def text(chance, length):
    return " ".join(chance.choices(WORDS, [1 / (i + 1) for i in range(40)], k=length))


def true_scores(vectors, query, k1, b):
    lengths = {id: int(sum(map(abs, x.values())) + 0.5) for id, x in vectors.items()}
    mean, scores = sum(lengths.values()) / len(vectors), Counter()
    for term in query.split():
        having = {id: x[term] for id, x in vectors.items() if term in x}
        idf = math.log1p((len(vectors) - len(having) + 0.5) / (len(having) + 0.5))
        for id, n in having.items():
            scores[id] += idf * n * (k1 + 1) / (abs(n) + k1 * (1 - b + b * lengths[id] / mean))
    return scores


def assert_true_hits(docs, chance, k1=1.2, b=0.75):
    vectors = {record.id: record.vector for record in docs.scan()}
    queries = [" ".join(chance.choices(WORDS, k=size)) for size in (1, 1, 2, 3, 6)]
    for query, batched in zip(queries, docs.search_batch(queries, 3), strict=True):
        scores, hits = true_scores(vectors, query, k1, b), docs.search(query, 3)
        assert hits == batched
        assert [x.score for x in hits] == pytest.approx([x for _, x in scores.most_common(3)])
        for hit in hits[:1]:
            explained = sum(part.product for part in docs.explain(query, hit.id))
            assert hit.score == pytest.approx(scores[hit.id]) == explained


@pytest.mark.parametrize(
    ("k1", "b", "settings"),
    [
        (1.2, 0.75, {}),
        (3, 1, {"precision": "int8"}),
        (0, 0, {"index": "wave", "build": swdb.BuildParams(wave_rows=50)}),
    ],
)
def test_scores_are_bm25s_as_the_lengths_drift(db, k1, b, settings):
    docs, chance = db.collection(encoder=f"bm25:none,k1={k1},b={b}", **settings), random.Random(1)
    for step, (count, length) in enumerate([(1, 50), (400, 8), (30, 900), (200, 3), (130, 200)]):
        ids = chance.sample(range(700), count)
        docs.upsert(ids, texts=[text(chance, chance.randint(0, length)) for _ in ids])
        assert_true_hits(docs, chance, k1, b)
        docs.delete(chance.sample(ids, count // 3))
        docs.update(next(iter(docs)), metadata={"step": step})
        if step == 2:
            docs.optimize()
        assert_true_hits(docs, chance, k1, b)
    assert db.check() == []


def test_a_long_record_wins_once_the_mean_has_grown(db):
    docs = db.collection(encoder="bm25:none")
    docs.add(range(281), texts=["a"] * 280 + ["a a a" + " b" * 100])
    assert docs.search("a", 1)[0].id == 0
    docs.add(300, {"c": 1e6})
    assert docs.search("a", 1)[0].id == 280


def test_a_transaction_has_its_own_mean(db):
    docs, chance = db.collection(encoder="bm25:none"), random.Random(2)
    docs.add(range(200), texts=[text(chance, 9) for _ in range(200)])
    before = docs.search("w1 w2")
    with suppress(ZeroDivisionError), db.transaction():
        docs.add(200, texts=text(chance, 5000))
        assert_true_hits(docs, chance)
        raise ZeroDivisionError
    assert docs.search("w1 w2") == before


def test_a_records_own_vector_holds_counts_of_any_size(db):
    docs, chance = db.collection(encoder="bm25:none,b=1"), random.Random(3)
    counts = [1e-44, 0.3, -2, 1, 1, 7.5]
    vectors = [{x: chance.choice(counts) for x in chance.sample(WORDS, 4)} for _ in range(200)]
    docs.add(range(200), vectors)
    assert_true_hits(docs, chance, b=1)
    docs.add(200, {"w1": 3e38, "w2": 3e38})
    assert docs.search("w1") != []
    assert db.check() == []


def test_a_wrong_total_length_is_found_and_repaired(db):
    def edit(change):
        change.manifest = change.manifest._replace(total_length=99)

    docs = db.collection(encoder="bm25:none")
    docs.add([1, 2], texts=["a b", "a"])
    before = docs.search("a")
    apply(docs._store, docs._collection, edit)
    assert "do not add up" in db.check()[0]
    db.repair()
    assert db["default"].search("a") == before
