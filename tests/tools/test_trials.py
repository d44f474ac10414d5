"""Short runs of the trials, each of which raises if swdb fails it."""

import random
from collections import Counter

import pytest
from stored.records import unpack

from tools.trials import damage, faults, first_release, kills, rebuilds, soak, upgrade


@pytest.fixture(scope="module")
def specimen(tmp_path_factory):
    return damage.make_specimen(tmp_path_factory.mktemp("damage"))


def test_a_killed_writer_loses_no_acknowledged_write(tmp_path):
    counts = kills.run(tmp_path, 12, seed=1)
    assert counts["kills"] == 12
    assert counts["writes acknowledged"] > 0


def test_a_killed_alter_or_vacuum_leaves_every_record_and_no_lasting_garbage(tmp_path):
    counts = rebuilds.run(tmp_path, 1, seed=1)
    assert counts["kills of alter"] == counts["kills of vacuum"] == 1


@pytest.mark.parametrize("write", faults.WRITES)
def test_a_failed_storage_call_leaves_the_state_from_before_or_after(tmp_path, write):
    stride = 17 if write in ("optimize", "a background merge", "tune", "a transaction") else 2
    stride = {"rename": 7, "update_many": 23, "alter": 61, "vacuum": 71}.get(write, stride)
    assert faults.fail_each(tmp_path, write, stride, seed=0) > 2


def test_a_repair_that_fails_at_any_call_still_names_what_it_lost(tmp_path):
    assert faults.fail_repairs(tmp_path, 9) > 5


def test_a_flipped_byte_in_any_kind_of_value_is_caught_and_repaired(specimen):
    kinds = damage.keys_by_kind(specimen.path)
    assert {b"F", b"M", b"h", b"l", b"q", b"arow_data", b"alists", b"agraph"} <= kinds.keys()
    assert (
        damage.flip_values(specimen, len(kinds), random.Random(1))["flips in values: an error"] > 5
    )


def test_a_flipped_byte_in_lmdbs_pages_gives_no_wrong_answer_and_is_repaired(specimen):
    counts = damage.flip_pages(specimen, 4, random.Random(1))
    assert counts["flips in LMDB's pages: repaired, with 0 lost"] == 4


def test_an_upgrade_that_is_killed_or_fills_the_disk_loses_nothing(tmp_path):
    template = unpack(1, tmp_path / "template")
    expected = first_release.describe(template)
    assert upgrade.kill(template, expected, 2, random.Random(1)).total() == 2
    assert any("StorageError" in x for x in upgrade.fill_disk(template, expected, 2))


def test_a_file_that_was_cut_off_is_refused(specimen):
    assert damage.truncate(specimen, 30, random.Random(1))["truncations: an error"] > 20


def test_processes_and_threads_see_consistent_snapshots(tmp_path):
    """On a busy machine, one short run may not get round to every kind of operation."""
    kinds = ("snapshots", "transfers", "writes", "forks", "copies", "writes of tasks, acknowledged")
    counts = Counter()
    for seconds in (3, 6, 12, 24):
        (folder := tmp_path / str(seconds)).mkdir()
        counts += soak.run(folder, seconds, seed=1)
        if all(counts[name] for name in kinds):
            break
    assert [name for name in kinds if not counts[name]] == []
