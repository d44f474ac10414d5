"""Each set of C kernels against the plain Python that defines it."""

import numpy as np
import pytest
from model import random_vectors
from segment_building import segment_of

import swdb_native
from swdb.indexing.wave import _add_sketches
from swdb.params import WEIGHT_ERRORS
from swdb.system.work import Work
from swdb_native import kernel_sets
from swdb_native import kernels as reference
from swdb_native.base.memory import address_of
from swdb_native.kernels import offsets
from swdb_native.rows import rows
from swdb_native.scoring.query import Query
from swdb_native.wave import sketches


def prepared(vector, segment, vocabulary):
    query = Query()
    query.reserve(len(vector), vocabulary, segment.head.largest)
    for term, weight in vector.items():
        query.add(term, weight)
    query.prepare()
    return query


def test_the_package_under_test_is_compiled():
    assert swdb_native.is_compiled()


@pytest.mark.parametrize("precision", ["float32", "float16", "int8"])
@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize(("vocabulary", "terms"), [(50, 5), (3000, 300), (200_000, 300)])
def test_row_scores_are_the_same_to_the_last_bit(kernels, precision, signed, vocabulary, terms):
    vectors = random_vectors(1, 10, vocabulary, terms, signed)
    segment = segment_of(vectors, precision)
    for vector in [*random_vectors(2, 3, vocabulary, terms, signed=True), vectors[0]]:
        query = prepared(vector, segment, vocabulary)
        for row, stored in enumerate(vectors):
            address = rows.row_at(segment.address, row)
            score = kernel_sets.score_row(query.tables, address)
            assert score == reference.score_row(query.tables, address)
            error = (WEIGHT_ERRORS[precision] + 1e-6) * max(map(abs, stored.values()))
            shared = vector.keys() & stored.keys()
            wanted = sum(vector[term] * stored[term] for term in shared)
            assert abs(score - wanted) <= error * sum(abs(vector[term]) for term in shared)


@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize("query_terms", [1, 10, 25, 200])
@pytest.mark.parametrize("vocabulary", [300, 100_000])
def test_sketch_scores_match_the_reference(kernels, signed, query_terms, vocabulary):
    vectors = random_vectors(3, 30, vocabulary, 50, signed)
    segment = _add_sketches(segment_of(vectors), Work())
    table = segment.arrays["sketches"].table
    order = np.array(
        [(sketches.sketch_at(table, i), rows.row_at(segment.address, i)) for i in range(30)]
    )
    asked = random_vectors(4, 4, vocabulary, query_terms, signed)
    for vector in asked:
        query = prepared(vector | dict(list(vectors[0].items())[:3]), segment, vocabulary)
        got, wanted = np.zeros((2, len(vectors)), np.float32)
        arguments = (query.tables, address_of(order), len(order))
        kernel_sets.score_sketches(*arguments, address_of(got))
        reference.score_sketches(*arguments, address_of(wanted))
        assert wanted.any()
        assert got.tolist() == wanted.tolist()


@pytest.mark.parametrize("signed", [False, True])
def test_a_sketch_estimates_the_score_of_a_short_row(kernels, signed):
    # The bytes of a round weight look like the term 0, which must not count.
    vectors = [{5: 0.5}, {7: 1.0, 8: 1.0, 9: 1.0}, *random_vectors(3, 48, 100, 28, signed)]
    segment, asked = _add_sketches(segment_of(vectors), Work()), dict.fromkeys(range(100), 2.0)
    found = [sketches.sketch_at(segment.arrays["sketches"].table, i) for i in range(50)]
    pairs = np.array([(x, sketches.fetch_row(segment.arrays["row_data"].table, x)) for x in found])
    query, got = prepared(asked, segment, 100), np.zeros(50, np.float32)
    kernel_sets.score_sketches(query.tables, address_of(pairs), 50, address_of(got))
    wanted = [sum(vector.values()) / segment.head.largest for vector in vectors]
    assert got.tolist() == pytest.approx(wanted, rel=0.05, abs=1e-6)


@pytest.mark.parametrize("count", [0, 1, 15, 16, 17, 63, 64, 65, 500])
def test_selection_ignores_what_lies_past_the_end(kernels, count):
    scores = np.random.default_rng(count).normal(size=count + 64).astype(np.float32)
    scores[count:] = 9
    at = address_of(scores)
    for floor in (-5, 0, float(scores[0]), 1.5, 8):
        got, wanted = np.zeros((2, count + 4), np.uint32)
        kept = kernel_sets.select(at, count, floor, address_of(got))
        assert kept == reference.select(at, count, floor, address_of(wanted))
        assert got[:kept].tolist() == np.flatnonzero(scores[:count] >= floor).tolist()


@pytest.mark.parametrize("count", [0, 1, 31, 32, 33, 63, 64, 65, 500])
def test_blocks_are_selected_as_by_the_reference(kernels, count):
    scores = np.random.default_rng(count).integers(-1, 32_000, count + 64).astype(np.int16)
    scores[count:], scores[::5] = 32_767, -1
    at = address_of(scores)
    assert kernel_sets.best_block(at, count) == reference.best_block(at, count)
    for floor in (0, 1, max(0, int(scores[1])), 30_000, 1 << 15):
        got, wanted = np.zeros((2, count + 4), np.uint32)
        kept = kernel_sets.select_blocks(at, count, floor, address_of(got))
        assert kept == reference.select_blocks(at, count, floor, address_of(wanted))
        assert got[:kept].tolist() == wanted[:kept].tolist()


@pytest.mark.parametrize("count", [0, 1, 17, 64, 301])
@pytest.mark.parametrize("name", ["spread", "add_run", "add_column"])
def test_summaries_are_scored_as_by_the_reference(kernels, name, count):
    random = np.random.default_rng(count)
    given = random.integers(1, 256, size=count + 64).astype(np.uint8)
    if name == "add_run":
        given = (random.permutation(count) << 4 | random.integers(1, 16, count)).astype(np.uint16)
    got, wanted = np.ones((2, count + 64), np.int16)
    getattr(kernel_sets, name)(address_of(given), count, 37, address_of(got))
    getattr(reference, name)(address_of(given), count, 37, address_of(wanted))
    assert got[:count].tolist() == wanted[:count].tolist()
    assert (got[:count] != 1).any() == (count > 0)


@pytest.mark.parametrize("factor", [150.5, 700.0, 1e300])
@pytest.mark.parametrize(("lowest", "added"), [(0, 100), (0x3F00, 43), (0x3F81, 0)])
def test_groups_are_added_as_by_the_reference(kernels, lowest, added, factor):
    groups = np.random.default_rng(0).random((100, 400)).argsort()[:, :8].astype(np.uint16)
    groups[:, 0] = 0x3F80 - 3 * np.arange(100)
    results = []
    for module in (kernel_sets, reference):
        sums = np.zeros(offsets.SUMS_BYTES, np.uint8)
        arguments = address_of(groups), 100, lowest, factor, 0.2 * bool(lowest), address_of(sums)
        assert module.add_groups(*arguments) == added
        count = sums[offsets.SUMS_COUNT :].view(np.int64)[0]
        carried = sorted(sums[offsets.SUMS_CARRIED :].view(np.uint16)[:count])
        results.append((sums[: offsets.SUMS_CARRIED].tobytes(), carried))
        assert (count > 0) == (added > 0)
    assert results[0] == results[1]


@pytest.mark.parametrize("size", [1, 15, 16, 100, 384])
def test_dense_products_are_the_same_to_the_last_bit(kernels, size):
    query, vector = np.random.default_rng(size).normal(size=(2, size)).astype(np.float32)
    wide = query.astype(np.float64)
    arguments = address_of(wide), address_of(vector), size
    assert kernel_sets.dot(*arguments) == reference.dot(*arguments) == pytest.approx(wide @ vector)


@pytest.mark.parametrize(("stripes", "lowest"), [(8, 0), (48, 0), (2048, offsets.PROBE_TOP_LEVEL)])
def test_codes_are_bounded_as_by_the_reference(kernels, stripes, lowest):
    random, rows = np.random.default_rng(0), offsets.CODE_ROWS
    probe = random.integers(lowest, 16, offsets.PROBE_LEVELS + 32 * stripes, np.uint8)
    probe[:16].view(np.float32)[:] = 0.01, -0.3, 0.7, 0.2
    blocks = random.integers(0, 256, (3, offsets.CODE_STRIPES + rows * stripes), np.uint8)
    factors = blocks[:, : offsets.CODE_STRIPES].view(np.float32)
    factors[:] = random.normal(size=factors.shape)
    factors[1, rows::3] = factors[2, rows:] = np.nan
    got, wanted = np.zeros((2, 3 * rows + 3), np.float32)
    for module, out in ((kernel_sets, got), (reference, wanted)):
        places = address_of(blocks), 3, address_of(out), address_of(out[3 * rows :])
        module.bound_codes(address_of(probe), stripes, *places)
    assert np.array_equal(got, wanted, equal_nan=True)
    assert got[-3:].tolist() == [
        got[:rows].max(),
        np.nanmax(got[rows : 2 * rows]),
        offsets.NO_BOUND,
    ]
