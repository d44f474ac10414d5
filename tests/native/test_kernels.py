"""Each set of C kernels against the plain Python that defines it."""

import numpy as np
import pytest
from model import random_vectors

import swdb_native
from swdb.segments.assembly import assemble
from swdb.segments.encoding import encode
from swdb.segments.incoming import check_records
from swdb.storage.arrays import Array
from swdb_native import kernel_sets, layout, rows, sketches
from swdb_native import kernels as reference
from swdb_native.memory import address_of
from swdb_native.query import Query


def segment_of(vectors, half):
    records = check_records(range(len(vectors)), vectors, None, None)
    serials = np.arange(len(vectors))
    return assemble([encode(records, records.vectors.terms, serials, half=half)])


def prepared(vector, segment, vocabulary):
    query = Query()
    query.reserve(len(vector), vocabulary, segment.head.largest, segment.head.signed)
    for term, weight in vector.items():
        query.add(term, weight)
    query.prepare()
    return query


def test_the_package_under_test_is_compiled():
    assert swdb_native.is_compiled()


@pytest.mark.parametrize("half", [False, True])
@pytest.mark.parametrize(("vocabulary", "terms"), [(50, 5), (3000, 300), (200_000, 300)])
def test_row_scores_are_the_same_to_the_last_bit(kernels, half, vocabulary, terms):
    vectors = random_vectors(1, 20, vocabulary, terms, signed=True)
    segment = segment_of(vectors, half)
    for vector in [*random_vectors(2, 3, vocabulary, terms, signed=True), vectors[0]]:
        query = prepared(vector, segment, vocabulary)
        for row, stored in enumerate(vectors):
            address = rows.row_at(segment.address, row)
            score = kernel_sets.score_row(query.tables, address)
            assert score == reference.score_row(query.tables, address)
            products = [weight * vector.get(term, 0) for term, weight in stored.items()]
            assert score == pytest.approx(sum(products), abs=1e-3 * sum(map(abs, products)))


@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize("query_terms", [1, 10, 25, 200])
@pytest.mark.parametrize("vocabulary", [300, 100_000])
def test_sketch_scores_match_the_reference(kernels, signed, query_terms, vocabulary):
    vectors = random_vectors(3, 30, vocabulary, 50, signed)
    segment = segment_of(vectors, half=False)
    data = np.zeros(layout.SKETCH_BYTES * len(vectors), np.uint8)
    sketches.write_sketches(segment.address, 0, len(vectors), data)
    array, order = Array.of(data), np.arange(len(vectors), dtype=np.uint32)[::-1].copy()
    asked = random_vectors(4, 4, vocabulary, query_terms, signed)
    for vector in asked:
        query = prepared(vector | dict(list(vectors[0].items())[:3]), segment, vocabulary)
        got, wanted = np.zeros((2, len(vectors)), np.float32)
        arguments = (query.tables, array.table, address_of(order), len(order))
        kernel_sets.score_sketches(*arguments, address_of(got))
        reference.score_sketches(*arguments, address_of(wanted))
        assert wanted.any()
        assert got.tolist() == wanted.tolist()


@pytest.mark.parametrize("count", [0, 1, 15, 16, 17, 63, 64, 65, 500])
def test_selection_and_maximum_ignore_what_lies_past_the_end(kernels, count):
    scores = np.random.default_rng(count).normal(size=count + 64).astype(np.float32)
    scores[count:] = 9
    at = address_of(scores)
    assert kernel_sets.highest(at, count) == reference.highest(at, count)
    for floor in (-5, 0, float(scores[0]), 1.5, 8):
        got, wanted = np.zeros((2, count + 4), np.uint32)
        kept = kernel_sets.select(at, count, floor, address_of(got))
        assert kept == reference.select(at, count, floor, address_of(wanted))
        assert got[:kept].tolist() == np.flatnonzero(scores[:count] >= floor).tolist()


@pytest.mark.parametrize("count", [0, 1, 7, 64, 301])
@pytest.mark.parametrize("name", ["spread", "add_run", "add_postings"])
def test_accumulation_matches_the_reference(kernels, name, count):
    random = np.random.default_rng(count)
    places = random.integers(400, size=count)
    given = {
        "spread": random.integers(256, size=count).astype(np.uint8),
        "add_run": (places << 4 | random.integers(16, size=count)).astype(np.uint16),
        "add_postings": (random.integers(0x3E00, 0x3F80, count) << 16 | places).astype(np.uint32),
    }[name]
    got, wanted = np.ones((2, 400), np.float32)
    getattr(kernel_sets, name)(address_of(given), count, 0.37, address_of(got))
    getattr(reference, name)(address_of(given), count, 0.37, address_of(wanted))
    np.testing.assert_allclose(got, wanted, rtol=1e-6)
    assert (got != 1).any() == (count > 0)
