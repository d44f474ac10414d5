from hypothesis import given
from hypothesis import strategies as st

from swdb.merging import policy
from swdb.storage.manifest import Entry, Settings

SETTINGS = Settings()


def entries(*sizes, kind="flat"):
    return [Entry(i + 1, kind, rows, 100 * rows, size=rows) for i, rows in enumerate(sizes)]


def applied(segments, merge):
    rows = sum(entry.live for entry in segments if entry.number in merge.sources)
    new = Entry(
        max(x.number for x in segments) + 1, merge.kind, rows, 100 * rows, merge.hurried, size=rows
    )
    return [entry for entry in segments if entry.number not in merge.sources] + [new], rows


def settled(segments):
    written = 0
    while merge := policy.background_merge(segments, SETTINGS, abandoned=False):
        segments, rows = applied(segments, merge)
        written += rows
    return segments, written


@given(st.lists(st.integers(1, 500_000), max_size=5))
def test_merging_ends_with_segments_of_very_different_sizes(sizes):
    segments, _ = settled(entries(*sizes))
    rows = sorted(entry.rows for entry in segments)
    assert sum(rows) == sum(sizes)
    assert all(size > 8 * sum(rows[:i]) for i, size in enumerate(rows))
    assert all((entry.kind == "wave") == (entry.rows >= 30_000) for entry in segments)


def test_a_trickle_rewrites_each_row_a_bounded_number_of_times():
    segments, total = [], 0
    for number in range(2000):
        segments, written = settled([*segments, Entry(10**6 * (number + 1), "flat", 250, 25_000)])
        total += written
    assert total < 25 * 2000 * 250


def test_a_large_segment_is_left_alone_until_a_fifth_of_it_is_deleted():
    large, small = entries(500_000, 10_000, kind="wave")
    for deleted, sources in ((100_000, None), (100_001, (2, 1))):
        merge = policy.background_merge(
            [large._replace(deleted=deleted), small], SETTINGS, abandoned=False
        )
        assert (merge and merge.sources) == sources


def test_no_merge_passes_the_limit_on_memory(monkeypatch):
    monkeypatch.setattr(policy, "memory_bytes", lambda: 64 << 30)
    segments = entries(*[1_000_000] * 5, kind="wave")
    assert [len(merge.sources) for merge in policy.full_merges(segments, SETTINGS)] == [2, 2]
    assert max(entry.rows for entry in settled(segments)[0]) == 2_000_000
    monkeypatch.setattr(policy, "memory_bytes", lambda: 4 << 30)
    assert policy.full_merges(segments, SETTINGS) == []


def test_limits_count_the_bytes_of_field_keys_too():
    small = entries(*[100] * 8)
    heavy = [entry._replace(size=1 << 30) for entry in small]
    assert policy.fits_buffer(small[0], SETTINGS)
    assert not policy.fits_buffer(heavy[0], SETTINGS)
    assert policy.quick_merge(small, patient=False)
    assert not policy.quick_merge(heavy, patient=False)
    assert settled(heavy)[0] == heavy


def test_a_writer_merges_only_many_small_segments_of_one_size():
    assert policy.quick_merge(entries(*[1000] * 7, 5000), patient=False) is None
    assert policy.quick_merge(entries(*[60_000] * 8), patient=False) is None
    segments = entries(5000, *[1000] * 8)
    assert policy.quick_merge(segments, patient=False).sources == tuple(range(2, 10))
    assert policy.quick_merge(segments, patient=True) is None
    assert len(policy.quick_merge(entries(*[1000] * 300), patient=True).sources) == 40


def test_after_an_abandoned_merge_the_next_is_small():
    merge = policy.background_merge(entries(*[20_000] * 9), SETTINGS, abandoned=True)
    assert (len(merge.sources), merge.kind, merge.hurried) == (2, "wave", True)


def test_a_flat_index_never_gets_a_wave_segment():
    assert policy.full_merges(entries(10**5, 10**5), Settings(index="flat"))[0].kind == "flat"


def test_in_a_burst_rows_get_flat_segments_until_very_many_have():
    def choice(segments):
        merge = policy.background_merge(segments, SETTINGS, abandoned=False, burst=True)
        return merge and merge.kind

    assert choice(entries(1000, 1000, kind="buffer")) is None
    assert choice(entries(*[1000] * 20, kind="buffer")) == "flat"
    assert choice(entries(*[20_000] * 20)) is None
    assert choice(entries(*[20_000] * 60)) == "wave"
