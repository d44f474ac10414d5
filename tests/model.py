"""Search by brute force, and ways to put records in each kind of segment."""

import numpy as np
import pytest
from filter_model import matches

import swdb

KINDS = ("buffer", "flat", "wave")
# With nothing skipped, a wave search must find every hit that its lists hold.
THOROUGH = swdb.SearchParams(query_cut=10**6, heap_factor=0)


def settings_for(kind, **build):
    limits = {
        "buffer": {"buffer_rows": 10**6},
        "flat": {"buffer_rows": 1, "wave_rows": 10**9},
        "wave": {"buffer_rows": 1, "wave_rows": 1},
    }
    return swdb.BuildParams(**limits[kind] | build)


def filled(db, kind, ids, vectors, *, build=None, metadata=None, texts=None, **settings):
    """A new collection whose records all lie in one segment of this kind."""
    name = f"collection {len(db.collections())}"
    collection = db.collection(name, build=settings_for(kind, **build or {}), **settings)
    collection.add(ids, vectors, metadata=metadata, texts=texts)
    if kind == "wave":
        collection.optimize()
    assert [segment["kind"] for segment in collection.stats()["segments"]] == [kind]
    return collection


def random_vectors(seed, count, vocabulary=200, terms=12, signed=False, scale=1.0):
    """Dicts of float32 weights, in which low terms are the common ones."""
    random = np.random.default_rng(seed)
    vectors = []
    for _ in range(count):
        chosen = np.unique(
            (vocabulary * random.random(random.integers(1, 2 * terms)) ** 2).astype(int)
        )
        weights = (random.random(len(chosen)) + 0.01) * scale
        if signed:
            weights *= random.choice([1, 1, -1], len(chosen))
        vectors.append(dict(zip(chosen.tolist(), weights.astype(np.float32).tolist(), strict=True)))
    return vectors


def scores(records, query, where=None):
    """By id, the score of each `Record` that passes the filter and shares a term."""
    return {
        record.id: sum(
            float(np.float32(query[term])) * float(np.float32(weight))
            for term, weight in record.vector.items()
            if term in query
        )
        for record in records
        if record.vector.keys() & query.keys() and matches(where, record.id, record.metadata)
    }


def assert_sound(hits, truth, k):
    """What holds for any search: as many hits as exist, distinct, best first, with true scores."""
    assert len(hits) == len({hit.id for hit in hits}) == min(k, len(truth))
    found = [hit.score for hit in hits]
    assert found == sorted(found, reverse=True)
    size = max(map(abs, truth.values()), default=0)
    assert found == pytest.approx([truth[hit.id] for hit in hits], rel=1e-5, abs=1e-12 * size)


def assert_exact(hits, truth, k):
    assert_sound(hits, truth, k)
    best = sorted(truth.values(), reverse=True)[:k]
    size = max(map(abs, truth.values()), default=0)
    assert [hit.score for hit in hits] == pytest.approx(best, rel=1e-5, abs=1e-12 * size)


def kinds_of(collection):
    return sorted(segment["kind"] for segment in collection.stats()["segments"])
