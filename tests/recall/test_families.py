"""The recall that is asked for, on many kinds of data and across segments."""

import numpy as np
import pytest
import scipy.sparse as sp
from counting import lines_read
from model import filled

import swdb
from swdb.merging import policy
from swdb.recall import choice
from tools.trials import families
from tools.trials.recall import best_scores, recall_of


def work(structure, docs, queries, **options):
    return lines_read(structure, docs.search_batch, queries, **options)


@pytest.mark.parametrize("name", families.FAMILIES)
@pytest.mark.unchecked
def test_every_family_gets_its_recall(db, name):
    documents, queries = families.draw(name, 6000, 120, seed=3)
    docs, best = filled(db, "wave", range(6000), documents), best_scores(documents, queries, 10)
    for k, recall, slack in ((1, 0.9, 0.04), (10, 0.9, 0.02), (10, 0.99, 0.008)):
        found = docs.search_batch(queries, k, recall=recall)
        assert recall_of(found, best[:, :k]) >= recall - slack


@pytest.fixture(scope="module")
def many_windows():
    """Returns short rows that fill four windows, and queries, with and without five segments."""
    random, rows = np.random.default_rng(1), 200_000
    documents = sp.random_array((rows, 150), density=0.04, dtype=np.float32, rng=random).tocsr()
    queries = sp.random_array((200, 150), density=0.15, dtype=np.float32, rng=random).tocsr()
    with swdb.open(maintenance="manual", durability="off") as db:
        whole = filled(db, "wave", range(rows), documents, build={"knn": 0})
        split = db.collection(build=swdb.BuildParams(knn=0))
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(policy, "MOST_ROWS", rows // 5)
            for first in range(0, rows, rows // 5):
                split.add(range(first, first + rows // 5), documents[first : first + rows // 5])
            split.optimize()
        assert [x["kind"] for x in split.stats()["segments"]] == 5 * ["wave"]
        yield whole, split, queries, best_scores(documents, queries, 10)


@pytest.mark.parametrize("recall", [0.9, 0.99])
def test_five_segments_share_the_work_of_one(many_windows, recall):
    whole, split, queries, best = many_windows
    for docs in (whole, split):
        assert recall_of(docs.search_batch(queries, recall=recall), best) >= recall - 0.005
    for structure in ("rows", "impacts"):
        one, five = (work(structure, x, queries, recall=recall) for x in (whole, split))
        assert five < 1.3 * one


def test_a_filter_on_adjacent_rows_reads_only_their_windows(many_windows):
    whole, _, queries, _ = many_windows
    queries = queries[:60]
    every = whole.search(queries[[0]], 10**6, recall=1.0, payload=False)
    for first in (0, 65_471, 196_416, 150_000):
        where = {"$id": {"$gte": first, "$lt": first + 30_000}}
        wanted = [hit for hit in every if first <= hit.id < first + 30_000][:10]
        assert whole.search(queries[[0]], where=where, recall=1.0) == wanted
        assert whole.measure_recall(queries, where=where).recall >= 0.94
    for recall in (0.95, 1.0):
        cleared = [work("sums", whole, queries, where=x, recall=recall) for x in (where, None)]
        assert cleared[0] < 0.7 * cleared[1]


def test_the_pilot_corrects_a_guess_that_is_far_too_low(many_windows, monkeypatch):
    whole, _, queries, _ = many_windows
    usual, true_ratio = work("impacts", whole, queries, recall=0.91), choice._kth_ratio
    monkeypatch.setattr(choice, "_kth_ratio", lambda *given: 0.6 * true_ratio(*given))
    assert work("impacts", whole, queries, recall=0.9101) < 1.35 * usual


def test_a_guess_that_is_far_too_high_costs_no_recall(many_windows, monkeypatch):
    whole, _, queries, best = many_windows
    true_ratio = choice._kth_ratio
    monkeypatch.setattr(choice, "_kth_ratio", lambda *given: 3 * true_ratio(*given))
    assert recall_of(whole.search_batch(queries, recall=0.951), best) >= 0.945


def test_asking_for_more_gives_more_and_the_same_query_gets_the_same_hits(many_windows):
    _, split, queries, best = many_windows
    found = [split.search_batch(queries, recall=x) for x in (0.5, 0.8, 0.95, 0.999, 1.0)]
    recalls = [recall_of(x, best) for x in found]
    assert recalls == sorted(recalls)
    assert recalls[0] < recalls[-1] == 1
    assert [split.search(queries[[i]], recall=0.8) for i in range(199, -1, -1)] == found[1][::-1]


def test_a_few_long_rows_among_short_ones_decide_how_candidates_are_judged(db):
    """Their mean length is that of rows which sketches suit, but most entries lie past a sketch."""
    documents, queries = families.draw("long_and_short", 4000, 20, seed=3)
    docs = filled(db, "wave", range(4000), documents)
    assert 66 < documents.nnz / 4000 < 220
    assert work("sketches", docs, queries) == 0


def test_rows_that_tie_on_one_heavy_term_are_left_to_exact_search(db):
    documents, queries = families.draw("one_required_term", 12_000, 50, seed=3)
    docs = filled(db, "wave", range(12_000), documents)
    exact = work("rows", docs, queries, recall=1.0)
    assert work("rows", docs, queries) + work("sketches", docs, queries) < 1.5 * exact
