import numpy as np
import pytest
import scipy.sparse as sp

from tools.bench.cache import Cache
from tools.bench.corpus import read_csr, write_csr
from tools.bench.live.labels import TOPICS, Labels
from tools.bench.recall import Truth, recall, top_rows
from tools.bench.search.comparison import Workload, tune
from tools.bench.search.sweep import Point, bracket, climb, frontier
from tools.bench.systems.catalog import parse_system


def truth(scores, k):
    return top_rows(np.array(scores, np.float32), k)


def point(recall, seconds):
    return Point(None, {}, recall, seconds)


def test_a_row_within_a_thousandth_of_the_kth_score_is_a_tie():
    exact = truth([5, 1, 0.9995, 0.998], k=2)
    assert recall([exact], [[0, 2]]) == 1
    assert recall([exact], [[0, 3]]) == 0.5


def test_repeated_rows_and_surplus_ties_earn_nothing():
    assert recall([truth([2, 1], k=2)], [[0, 0]]) == 0.5
    assert recall([truth([1, 1, 1], k=2)], [[0, 1, 2]]) == 1


def test_recall_wants_only_the_rows_that_match():
    truths = [truth([3, 0, 0], k=2), truth([0, 0, 0], k=2), truth([3, 2, 1], k=2)]
    assert recall(truths, [[0, 1], [2], [2]]) == pytest.approx(1 / 3)


@pytest.mark.parametrize("start", range(4))
def test_latency_is_interpolated_between_the_settings_on_either_side(start):
    series = [point(0.8, 10), point(0.9, 20), point(0.98, 100), point(0.99, 200)]

    def seconds(target):
        found = bracket(series.__getitem__, len(series), target, start)
        return found and found.seconds

    assert list(map(seconds, (0.5, 0.85, 0.9, 0.92, 0.99))) == pytest.approx([10, 15, 20, 40, 200])
    assert seconds(0.995) is None


class Scripted:
    """An index whose settings say their time, and how many of 100 rows each half will find."""

    def __init__(self, held_out):
        self.held_out = held_out

    def answer(self, queries, k, setting):
        found = setting["found"][queries == self.held_out]
        return setting["seconds"], [range(found)] * len(queries)

    def time(self, queries, k, setting):
        return setting["seconds"]


def test_the_tuning_half_chooses_a_series_and_the_held_out_half_its_bracket():
    workload = Workload(range(10), [Truth(frozenset(range(100)), 100)] * 10, k=100)
    index = Scripted(workload.halves()[1].queries)
    # At 90%, the first series has the faster setting, but the second the faster interpolation.
    steps = [
        [((80, 95), 20), ((90, 96), 30), ((99, 99), 300)],
        [((89, 80), 10), ((96, 88), 40), ((99, 92), 80)],
    ]
    grid = [(index, [{"found": x, "seconds": y} for x, y in series]) for series in steps]
    brackets = tune("scripted", grid, workload, [0.9, 0.975, 1.0]).brackets
    assert {x: y.seconds for x, y in brackets.items()} == pytest.approx({0.9: 60, 0.975: 165})


def test_a_series_is_left_once_it_has_reached_the_target_or_cannot_win():
    reaches = [point(0.8, 1), point(0.96, 2), point(0.99, 3)]
    loses = [point(0.7, 1), point(0.8, 3), point(0.99, 4)]
    measured = climb([(None, reaches), (None, loses)], lambda _, setting: setting, [0.95])
    assert measured == [reaches[:2], loses[:2]]


def test_the_frontier_drops_what_is_slower_and_no_better():
    fast, beaten, thorough = point(0.9, 1), point(0.9, 2), point(0.95, 3)
    assert frontier([thorough, beaten, fast]) == [fast, thorough]


def test_the_halves_share_no_query_and_keep_each_with_its_answer():
    first, second = Workload(range(101), range(101), k=10).halves()
    assert sorted([*first.queries, *second.queries]) == list(range(101))
    assert (first.queries, second.queries) == (first.truths, second.truths)


@pytest.mark.parametrize("count", [1, 37, 900, 1000])
def test_a_filter_passes_exactly_the_rows_asked_for(count):
    rng = np.random.default_rng(0)
    labels = Labels(rng.permutation(1000), rng.integers(TOPICS, size=1000))
    tied = labels.from_topics(rng.permutation(TOPICS), count, rng)
    assert labels.passing(tied).sum() == count
    assert labels.passing(labels.at_random(count, rng)).sum() == count


def test_the_cache_builds_once_for_each_key_and_once_more_on_request(tmp_path):
    times = iter([1.0, 2.0, 3.0])

    def seconds(cache, size):
        return cache.entry("index", {"size": size}, lambda _: next(times)).build_seconds

    assert [seconds(Cache(tmp_path), size) for size in (1, 1, 2)] == [1, 1, 2]
    rebuilding = Cache(tmp_path, rebuild=["index"])
    assert [seconds(rebuilding, 1), seconds(rebuilding, 1)] == [3, 3]


def test_a_csr_file_can_be_read_in_part(tmp_path):
    dense = np.array([[0, 1, 2], [0, 0, 0], [3, 0, 0]], np.float32)
    write_csr(tmp_path / "docs.csr", sp.csr_array(dense))
    assert read_csr(tmp_path / "docs.csr", rows=2).matrix.toarray().tolist() == dense[:2].tolist()


def test_a_system_name_carries_collection_settings():
    settings = parse_system("swdb:budget=1.5,build.knn=0").variant.collection_settings()
    assert (settings["precision"], settings["budget"], settings["build"].knn) == ("float16", 1.5, 0)
