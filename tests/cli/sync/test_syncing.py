import builtins
import json
import os
import random
import shutil
import signal
import time
from itertools import count
from pathlib import Path

import pytest

import swdb
from swdb import ledgers
from swdb.cli import main
from swdb.cli.chunk_writer import ChunkWriter
from swdb.cli.sync import folder


def rows(**texts):
    return "".join(json.dumps({"id": id, "text": text}) + "\n" for id, text in texts.items())


def tick():
    """Waits until a write would get a later time than any before it."""
    Path("clock").touch()
    before = Path("clock").stat().st_ctime_ns
    while Path("clock").stat().st_ctime_ns == before:
        time.sleep(0.001)
        Path("clock").touch()


@pytest.fixture
def opened(monkeypatch):
    """The names of the files in `notes` that have been opened."""
    names, real = set(), builtins.open

    def spy(path, *args, **options):
        if str(path).startswith("notes/"):
            names.add(os.path.basename(path))
        return real(path, *args, **options)

    monkeypatch.setattr(builtins, "open", spy)
    return names


def test_a_sync_follows_each_kind_of_change_and_reads_nothing_else(place, opened):
    names = "same", "edited", "moved", "deleted"
    place.write({f"notes/{name}.md": f"# One\n{name}\n# Two\nmore" for name in names})
    place.write({"notes/photo.png": b"\x89PNG\r\n\x1a\n" + bytes(99)})
    place.sync("notes")
    place.write({"notes/edited.md": "shorter", "notes/sea/new.txt": "new"})
    os.rename("notes/moved.md", "notes/sea/moved.md")
    os.remove("notes/deleted.md")
    opened.clear()
    assert "4 files in notes (1 new, 1 changed, 1 renamed, 1 removed, 1 unchanged)" in place.sync(
        "notes"
    )
    assert opened == {"edited.md", "new.txt", "moved.md"}
    assert place.texts() == {
        "notes/same.md#1": "# One\nsame",
        "notes/same.md#2": "# Two\nmore",
        "notes/edited.md#1": "shorter",
        "notes/sea/moved.md#1": "# One\nmoved",
        "notes/sea/moved.md#2": "# Two\nmore",
        "notes/sea/new.txt#1": "new",
    }


@pytest.mark.parametrize("seed", range(2))
def test_any_changes_end_as_the_files_are(place, seed, monkeypatch):
    monkeypatch.setattr("swdb.cli.sync.syncing._BYTES_PER_RECORD", seed * 1000)
    monkeypatch.setattr(ledgers, "_PART_BYTES", 40)
    rng, names = random.Random(seed), ["a.md", "b/a.md", "b/c.md"]
    for _ in range(6):
        shutil.rmtree("notes", ignore_errors=True)
        Path("notes").mkdir()
        expected, ids = {}, rng.sample("uvwxyz", 6)
        for name in rng.sample(names, rng.randint(0, 3)):
            parts = [f"# H\n{rng.choice('ab')}" for _ in range(rng.randint(0, 3))]
            place.write({f"notes/{name}": "\n".join(parts)})
            expected |= {f"notes/{name}#{n}": text for n, text in enumerate(parts, 1)}
        for name in rng.sample("pqr", rng.randint(0, 3)):  # The ids move from file to file.
            texts = {ids.pop(): rng.choice("ab") for _ in range(2)}
            place.write({f"notes/{name}.jsonl": rows(**texts)})
            expected |= texts
        tick()
        place.sync("notes")
        assert place.texts() == expected


def test_a_change_that_keeps_the_size_and_the_time_is_noticed(place):
    place.write({"notes/a.md": "high"})
    place.sync("notes")
    before = os.stat("notes/a.md")
    tick()
    place.write({"notes/a.md": "neap"})
    os.utime("notes/a.md", ns=(before.st_atime_ns, before.st_mtime_ns))
    place.sync("notes")
    assert place.texts() == {"notes/a.md#1": "neap"}


def test_a_file_that_was_just_written_is_hashed_again(place, monkeypatch):
    """A second write within one tick of the clock would leave its whole status as it is."""
    monkeypatch.setattr(folder, "_FINE_TICK", 10**12)
    monkeypatch.setattr(folder.Folder, "_stamp", lambda self, status: "the same")
    place.write({"notes/a.md": "high"})
    place.sync("notes")
    place.write({"notes/a.md": "neap"})
    place.sync("notes")
    assert place.texts() == {"notes/a.md#1": "neap"}


def test_a_touched_file_is_hashed_once_and_not_stored_again(place, opened, monkeypatch):
    place.write({"notes/a.md": "tide"})
    place.sync("notes")
    os.utime("notes/a.md", (1, 1))
    monkeypatch.setattr(ChunkWriter, "store", None)
    assert "(1 unchanged)" in place.sync("notes")
    opened.clear()
    place.sync("notes")
    assert not opened


def test_records_that_were_deleted_by_other_means_come_back(place):
    place.write({"notes/a.md": "tide", "notes/b.md": "moon", "notes/c.jsonl": rows(c="sun")})
    place.sync("notes")
    whole = place.texts()
    for id in ("notes/a.md#1", "c"):
        place.cli.ok("delete", "db.swdb", id)
        place.sync("notes")
        assert place.texts() == whole


def test_other_options_count_as_a_change(place):
    table = '{"id": "a", "text": "tide", "note": "moon"}'
    place.write({"notes/a.jsonl": table, "notes/b.py": "# code", "notes/old/c.md": "old"})
    place.sync("notes")
    assert place.texts() == {"a": "tide", "notes/old/c.md#1": "old"}
    place.sync("notes", "--include", "*", "--exclude", "old", "--text-field", "note")
    assert place.texts() == {"a": "moon", "notes/b.py#1": "# code"}


def test_records_without_ids_are_numbered_within_their_file(place):
    place.write({"notes/b.jsonl": '{"text": "tide"}\n{"text": "moon"}'})
    place.sync("notes")
    place.write({"notes/a.jsonl": '{"vector": {"sun": 1}}'})
    place.sync("notes")
    assert place.texts() == {
        "notes/b.jsonl#1": "tide",
        "notes/b.jsonl#2": "moon",
        "notes/a.jsonl#1": None,
    }


def test_records_from_other_sources_are_never_touched(place):
    place.write({"notes/a.jsonl": rows(a="mine", twin="same"), "copy/a.jsonl": rows(twin="same")})
    place.sync("notes", "copy")
    with swdb.open("db.swdb") as db:
        sources = [None, None, {"source": "notes/a.jsonl"}]
        db["default"].upsert(["a", "b", "c"], texts=["theirs"] * 3, metadata=sources)
    others = {"a": "theirs", "b": "theirs", "c": "theirs", "twin": "same"}
    os.remove("notes/a.jsonl")
    place.write({"notes/b.jsonl": rows(new="mine", b="mine"), "notes/c.md": "tide"})
    result = place.cli.run(*place.command("notes", "--sync"))
    assert result.status == 1
    assert "notes/b.jsonl: line 2 differs from the stored record 'b'" in result.err
    assert place.texts() == others | {"notes/c.md#1": "tide"}
    place.sync("notes", "--replace")
    assert place.texts() == others | {"notes/c.md#1": "tide", "new": "mine", "b": "mine"}


def test_an_id_that_a_changed_file_repeats_is_not_taken_for_an_update(place):
    place.write({"notes/a.jsonl": rows(a="tide")})
    place.sync("notes")
    place.write({"notes/a.jsonl": rows(a="tide") + rows(a="moon")})
    assert "the ids repeat" in place.cli.run(*place.command("notes", "--sync")).err
    assert place.texts() == {"a": "tide"}


def test_what_cannot_be_read_keeps_its_records_and_is_tried_again(place, monkeypatch):
    place.write({"notes/a.jsonl": rows(a="tide"), "notes/sea/b.md": "moon", "notes/c.md": "sun"})
    place.sync("notes")
    before, real = place.texts(), os.scandir
    place.write({"notes/a.jsonl": rows(a="neap") + "{broken", "notes/c.md": "star"})

    def scandir(path):
        if str(path).endswith("sea/"):
            raise PermissionError
        return real(path)

    monkeypatch.setattr(os, "scandir", scandir)
    for _ in range(2):
        assert "2 files that could not be read" in place.sync("notes")
        assert place.texts() == before | {"notes/c.md#1": "star"}


def test_a_mistyped_glob_or_a_missing_or_unmounted_folder_deletes_nothing(place, monkeypatch):
    place.write({"notes/a.md": "tide", "more/b.md": "moon"})
    place.sync("notes", "more")
    before, real = place.texts(), folder.Origin
    assert "match no file" in place.cli.refused(*place.command("more", "--sync", "--include=*.mb"))
    shutil.rmtree("notes")
    os.remove("more/b.md")
    assert "No such file" in place.cli.refused(*place.command("more", "notes", "--sync"))
    assert "needs a folder" in place.cli.refused(*place.command("-", "--sync"))
    with monkeypatch.context() as patch:
        patch.setattr(folder, "Origin", lambda *fields: real(*fields)._replace(device=-1))
        assert "not mounted" in place.cli.refused(*place.command("more", "--sync"))
    assert place.texts() == before
    place.sync("more")
    assert place.texts() == {"notes/a.md#1": "tide"}


def test_a_sync_that_another_has_overtaken_stops(place, monkeypatch):
    place.write({"notes/a.md": "tide"})
    place.sync("notes")
    place.write({"notes/b.md": "moon"})

    def overtaken(*args):
        monkeypatch.setattr(swdb.Collection, "encode", real)
        os.remove("notes/b.md")
        place.write({"notes/c.md": "sun"})
        assert main(place.command("notes", "--sync")) == 0

    real = swdb.Collection.encode
    monkeypatch.setattr(swdb.Collection, "encode", overtaken)
    assert "another process is syncing" in place.cli.run(*place.command("notes", "--sync")).err
    assert place.texts() == {"notes/a.md#1": "tide", "notes/c.md#1": "sun"}


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_kill_after_any_write_leaves_whole_files_and_the_next_sync_finishes(place, monkeypatch):
    monkeypatch.setattr("swdb.cli.sync.syncing._BYTES_PER_RECORD", 0)  # Each file is a commit.
    place.write({"notes/a.md": "# 1\nold\n# 2\nold", "notes/b.md": "moved"})
    place.sync("notes")
    os.rename("db.swdb", "before.swdb")
    place.write({"notes/a.md": "new"})
    os.rename("notes/b.md", "notes/c.md")

    def sync_until(writes):
        left = count(writes, -1)

        def deadly(method):
            def call(*args, **options):
                result = method(*args, **options)
                if next(left) == 0:
                    os.kill(os.getpid(), signal.SIGKILL)
                return result

            return call

        for name in ("add", "upsert", "delete", "optimize"):
            setattr(swdb.Collection, name, deadly(getattr(swdb.Collection, name)))
        return main(place.command("notes", "--sync"))

    for writes in count():
        shutil.rmtree("db.swdb", ignore_errors=True)
        shutil.copytree("before.swdb", "db.swdb")
        if not (child := os.fork()):
            try:
                sync_until(writes)
            finally:
                os._exit(0)
        if not os.WIFSIGNALED(os.waitpid(child, 0)[1]):
            break
        texts = sorted(place.texts().values())
        assert texts in (["# 1\nold", "# 2\nold", "moved"], ["moved", "new"])
        place.sync("notes")
        assert place.texts() == {"notes/a.md#1": "new", "notes/c.md#1": "moved"}
    assert writes > 6


def test_the_index_is_rebuilt_only_after_many_changes(place):
    place.write({"notes/a.jsonl": rows(**{f"a{n}": "tide" for n in range(300)}), "notes/b.md": "b"})
    place.sync("notes")

    def deleted_after(files):
        place.write(files)
        place.sync("notes")
        return json.loads(place.cli.ok("stats", "db.swdb", "--json").out)["deleted"]

    assert deleted_after({"notes/b.md": "moon"}) == 1
    assert deleted_after({"notes/a.jsonl": rows(**{f"a{n}": "tide" for n in range(260)})}) == 0
