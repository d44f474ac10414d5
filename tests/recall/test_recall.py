"""Approximate search on vectors that are shaped like real ones."""

from contextlib import suppress

import numpy as np
import pytest
from counting import lines_read
from model import filled

import swdb
from swdb import SearchParams
from swdb.search import planning
from swdb.search.options import check_request
from swdb_native import kernel_sets


@pytest.fixture(scope="module")
def shared_db():
    with swdb.open(maintenance="manual") as db:
        yield db


@pytest.fixture(scope="module")
def metadata(corpus):
    documents, queries = corpus
    # The rows that score best for the queries, and that a filter can exclude.
    near = np.unique(np.argsort(-(queries @ documents.T).toarray())[:, :100])
    is_near = np.isin(np.arange(documents.shape[0]), near).tolist()
    return [{"lot": i % 100, "near": x} for i, x in enumerate(is_near)]


@pytest.fixture(scope="module")
def docs(shared_db, corpus, metadata):
    return filled(shared_db, "wave", range(20_000), corpus[0], metadata=metadata)


@pytest.fixture(scope="module")
def with_blocks(shared_db, corpus, metadata):
    build = {"block_size": 1}
    return filled(shared_db, "wave", range(20_000), corpus[0], metadata=metadata, build=build)


@pytest.mark.parametrize("k", [1, 10, 100, 1000])
@pytest.mark.parametrize("recall", [0.9, 0.95, 0.99])
def test_the_recall_asked_for_is_reached(docs, corpus, recall, k):
    assert docs.measure_recall(corpus[1], k, recall=recall).recall >= recall - 0.02


@pytest.mark.parametrize(
    "where", [{"lot": {"$lt": n}} for n in (1, 10, 50, 90)] + [{"near": False}]
)
def test_filters_keep_the_recall(docs, corpus, where):
    assert docs.measure_recall(corpus[1], where=where).recall >= 0.94


@pytest.mark.parametrize("gone", [50, 200, 2000])
def test_recall_survives_deleting_a_querys_best_matches(shared_db, docs, corpus, gone):
    def recall_without_best(query):
        with suppress(ZeroDivisionError), shared_db.transaction():
            docs.delete([hit.id for hit in docs.search(query, gone, recall=1.0)])
            recalls.append(docs.measure_recall(query).recall)
            raise ZeroDivisionError

    recalls = []
    for row in range(40):
        recall_without_best(corpus[1][[row]])
    assert np.mean(recalls) >= 0.93


@pytest.mark.parametrize("weight", [1e4, 1e6, -1e6])
def test_recall_survives_one_term_of_a_far_larger_weight(docs, corpus, weight):
    frequencies = np.bincount(corpus[0].indices)
    term = np.abs(frequencies - (3 if weight > 0 else 2000)).argmin()
    queries = corpus[1].tolil()
    queries[:, term] = weight
    assert docs.measure_recall(queries.tocsr()).recall >= 0.93


def test_a_tight_budget_does_not_score_every_row_for_a_long_query(shared_db, corpus):
    documents = corpus[0][:10_000]
    settings = {"budget": 1.7, "precision": "float16"}
    docs = filled(shared_db, "wave", range(9900), documents[:9900], **settings)

    def lines_of_rows(k, recall):
        return lines_read("rows", docs.search_batch, documents[9900:], k, recall=recall)

    for k in (1, 10):
        assert lines_of_rows(k, 0.99) < 0.5 * lines_of_rows(k, 1.0)
        assert docs.measure_recall(documents[9900:], k, recall=0.99).recall >= 0.98


def test_accumulation_finds_more_the_less_it_cuts(docs, corpus):
    settings = [SearchParams(accumulate=True, list_factor=cut) for cut in (0.6, 0.25, 0)]
    low, middle, high = (docs.measure_recall(corpus[1], params=x).recall for x in settings)
    assert low < middle < high == 1


def test_measured_recall_agrees_with_brute_force(docs, corpus):
    documents, queries = corpus
    params = SearchParams(query_cut=1, heap_factor=1.0, n_knn=0)
    truth = (queries.astype(float) @ documents.T).toarray()
    is_right = truth >= 0.999 * np.sort(truth)[:, [-10]]
    found = docs.search_batch(queries, params=params)
    right = sum(is_right[i, hit.id] for i, hits in enumerate(found) for hit in hits)
    measured = docs.measure_recall(queries, params=params)
    assert measured.recall == right / (10 * len(found)) < 0.9
    assert measured.latency > 0


def test_expansion_raises_recall_and_never_lowers_a_score(docs, corpus):
    plain, expanded = (
        np.array([[hit.score for hit in hits] for hits in docs.search_batch(corpus[1], params=x)])
        for x in (SearchParams(query_cut=1, heap_factor=0.9, n_knn=n) for n in (0, 16))
    )
    assert (expanded >= plain).all()
    assert (expanded > plain).any(axis=1).mean() > 0.3


def test_ordered_traversal_looks_at_fewer_rows(with_blocks, corpus):
    plain, ordered = (
        lines_read("sketches", with_blocks.search_batch, corpus[1], params=SearchParams(ordered=x))
        for x in (False, True)
    )
    assert ordered < 0.9 * plain


def test_traversal_gives_way_to_accumulation_where_the_best_rows_are_refused(with_blocks, corpus):
    def share_that_gives_way(best):
        gave_way, params = [], SearchParams()
        for row in range(50):
            query = corpus[1][[row]]
            with suppress(ZeroDivisionError), with_blocks.database.transaction():
                with_blocks.delete([hit.id for hit in with_blocks.search(query, best, recall=1.0)])
                gave_way.append(lines_read("impacts", with_blocks.search, query, params=params) > 0)
                raise ZeroDivisionError
        return np.mean(gave_way)

    assert share_that_gives_way(1) < 0.2
    assert share_that_gives_way(100) > 0.8


def test_ten_hits_among_a_tenth_of_the_rows_are_sought_as_deep_as_a_hundred_among_all(docs):
    def kth_ratios(k, rows):
        request = check_request(k, None, 0.95, None)
        return [
            knobs.kth_ratio
            for _, knobs in planning.choose(segment_view.segment, rows, rows, 20_000, request)
        ]

    with docs.database._store.read() as reader:
        (segment_view,) = docs._collection.view(reader).segments
        assert kth_ratios(10, 2000) == pytest.approx(kth_ratios(100, 20_000), rel=0.01)
        assert kth_ratios(10, 2000) != pytest.approx(kth_ratios(10, 20_000), rel=0.1)


def test_every_set_of_kernels_finds_the_same_hits(docs, corpus, kernels):
    found = docs.search_batch(corpus[1])
    kernel_sets.use("portable")
    assert docs.search_batch(corpus[1]) == found


def test_the_graph_takes_the_bits_that_the_paper_says(shared_db, corpus):
    docs = filled(shared_db, "wave", range(4097), corpus[0][:4097], build={"knn": 5})
    assert 0 <= docs.stats()["bytes"]["graph"] - 13 * 4097 * 5 / 8 <= 16


def test_blocks_and_their_summaries_shrink_as_asked_and_still_find_hits(shared_db, corpus):
    sizes = []
    for build in ({"block_size": 1}, {"block_size": 16}, {"block_size": 16, "summary_energy": 0.2}):
        build = {"list_size": 120, "summary_energy": 0.6, "knn": 0} | build
        docs = filled(shared_db, "wave", range(1900), corpus[0][:1900], build=build)
        sizes.append(docs.stats()["bytes"]["summaries"])
        for ordered in (False, True):
            params = SearchParams(query_cut=10, heap_factor=0.4, ordered=ordered)
            assert docs.measure_recall(corpus[1], params=params).recall > 0.9
    assert sizes[0] > sizes[1] > sizes[2]


@pytest.mark.parametrize("where", [None, {"lot": {"$lt": 90}}])
def test_an_exact_search_does_not_reuse_the_plan_of_a_rough_one(docs, corpus, where):
    def scores(**options):
        found = docs.search_batch(corpus[1], 7, where=where, **options)
        return np.array([[hit.score for hit in hits] for hits in found])

    passing = np.arange(len(docs)) % 100 < (90 if where else 100)
    best = -np.sort(-(corpus[1] @ corpus[0][passing].T).toarray())[:, :7]
    assert scores(recall=0.5) != pytest.approx(best, rel=1e-4)
    assert scores(recall=1.0) == pytest.approx(best, rel=1e-4)


def test_negative_weights_are_found_as_well_as_positive_ones(shared_db, docs, corpus, kernels):
    # A term whose sign is flipped in the rows and in the queries leaves every score as it was.
    signs = np.random.default_rng(0).choice([-1, 1], corpus[0].shape[1])
    documents, queries = (matrix.multiply(signs).tocsr() for matrix in corpus)
    flipped = filled(shared_db, "wave", range(len(docs)), documents)
    for options in ({}, {"params": SearchParams(heap_factor=0.9, n_knn=0, accumulate=False)}):
        usual = docs.measure_recall(corpus[1], **options).recall
        assert flipped.measure_recall(queries, **options).recall >= usual - 0.03


def test_only_a_filter_that_takes_the_best_matches_makes_search_dig_deeper(with_blocks, corpus):
    def lines(where):
        params = SearchParams(heap_factor=0.9, accumulate=False)
        return lines_read(
            "impacts", with_blocks.search_batch, corpus[1], where=where, params=params
        )

    assert lines({"lot": {"$lt": 50}}) < 0.25 * lines({"near": False})
