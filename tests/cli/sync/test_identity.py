import os
import shutil
from pathlib import Path

import pytest

import swdb


def test_folders_with_one_name_keep_their_own_records(place):
    place.write({"a/notes/x.md": "tide", "a/notes/y.md": "moon", "b/notes/x.md": "sun"})
    assert "start with notes~2/" in place.sync("a/notes", "b/notes")
    expected = {"notes/x.md#1": "tide", "notes/y.md#1": "moon", "notes~2/x.md#1": "sun"}
    assert place.texts() == expected
    shutil.rmtree("a")
    place.write({"b/notes/x.md": "star", "c/notes/x.md": "wind"})
    place.sync("c/notes", "./b/notes/")
    assert place.texts() == expected | {"notes~2/x.md#1": "star", "notes~3/x.md#1": "wind"}


def test_a_copy_of_a_folder_is_another_folder(place):
    place.write({"a/notes/x.md": "tide", "b/notes/x.md": "tide"})
    place.sync("a/notes", "b/notes")
    assert list(place.texts()) == ["notes/x.md#1", "notes~2/x.md#1"]


@pytest.mark.parametrize(
    ("change", "folder", "db"),
    [
        (lambda: os.renames("a/notes", "b/notes"), "b/notes", "a/db"),
        (lambda: os.rename("a/notes", "a/diary"), "a/diary", "a/db"),
        (lambda: os.rename("a", "b"), "b/notes", "b/db"),
        (lambda: shutil.copytree("a", "b"), "b/notes", "b/db"),
        (lambda: os.symlink("a", "b"), "b/notes", "a/db"),
    ],
    ids=["moved", "renamed", "moved with its database", "copied with its database", "linked"],
)
def test_a_folder_is_recognised_in_a_new_place(place, change, folder, db):
    place.write({f"a/notes/{name}.md": name for name in "xyz"})
    place.sync("a/notes", db="a/db")
    change()
    os.remove(f"{folder}/z.md")
    place.sync(folder, db=db)
    label = Path(folder).name
    assert place.texts(db) == {f"{label}/x.md#1": "x", f"{label}/y.md#1": "y"}


def test_a_sync_takes_over_from_a_plain_import_of_the_same_folder(place):
    place.write({f"notes/{name}.md": name for name in "xyz"})
    place.cli.ok(*place.command("notes"))
    os.remove("notes/y.md")
    place.write({"notes/z.md": "tide"})
    place.sync("notes")
    assert place.texts() == {"notes/x.md#1": "x", "notes/z.md#1": "tide"}


def test_a_sync_leaves_alone_a_plain_import_of_a_namesake(place):
    place.write({"a/notes/x.md": "tide", "b/notes/x.md": "moon", "c/notes/y.md": "sun"})
    place.cli.ok(*place.command("a/notes"))
    assert "add --replace" in place.cli.refused(*place.command("b/notes", "--sync"))
    place.sync("c/notes", "--replace")
    assert place.texts() == {"notes/x.md#1": "tide", "notes~2/y.md#1": "sun"}
    place.sync("b/notes", "--replace")
    assert place.texts() == {"notes/x.md#1": "moon", "notes~2/y.md#1": "sun"}


def test_a_dropped_collection_leaves_no_claim_on_a_name(place):
    place.write({"a/notes/x.md": "tide", "b/notes/y.md": "moon"})
    place.sync("a/notes")
    with swdb.open("db.swdb") as db:
        db.drop("default")
    place.sync("b/notes")
    assert place.texts() == {"notes/y.md#1": "moon"}
