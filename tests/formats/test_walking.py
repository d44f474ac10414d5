import os

import pytest

import swdb
from swdb import formats
from swdb.formats.walking import Globs, walk

FILES = ".ci/run.py .env a.md build/x.py docs/a.md docs/old/b.md main.py src/build src/y.py"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    root = tmp_path_factory.mktemp("walk") / "app"
    for name in FILES.split():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()
    swdb.open(root / "db.swdb").close()
    (root / "link").symlink_to(root / "docs")
    (root / "broken").symlink_to(root / "nothing")
    os.mkfifo(root / "pipe")
    return str(root)


@pytest.mark.parametrize(
    ("include", "exclude", "expected"),
    [
        (None, None, "a.md build/x.py docs/a.md docs/old/b.md main.py src/build src/y.py"),
        ("*.py", None, "build/x.py main.py src/y.py"),
        ("**/*.py", "build", "main.py src/y.py"),
        (["src", "/a.md"], "build/", "a.md src/build src/y.py"),
        ("docs/*.md", None, "docs/a.md"),
        ("./docs/**/*.md", None, "docs/a.md docs/old/b.md"),
        ("docs/**", "docs/old", "docs/a.md"),
        ("*.md", "app/docs/old", "a.md docs/a.md"),
        ([".ci", ".e*"], None, ".ci/run.py .env"),
        ("*.PY", None, ""),
    ],
)
def test_globs_choose_files_as_in_a_gitignore(folder, include, exclude, expected):
    assert [name for name, _ in walk(folder, Globs.of(include, exclude))] == expected.split()


def test_a_folder_that_cannot_be_listed_is_not_taken_for_an_empty_one(folder, monkeypatch):
    def scandir(path, real=os.scandir):
        if path.endswith("old/"):
            raise PermissionError
        return real(path)

    monkeypatch.setattr(os, "scandir", scandir)
    assert [name for name, status in walk(folder, Globs()) if status is None] == ["docs/old"]


@pytest.mark.parametrize("glob", ["", "./", 7, b"*.py", [None]])
def test_a_glob_is_a_string_that_names_something(glob):
    with pytest.raises(swdb.InputError, match="exclude needs a glob"):
        Globs.of(None, glob)


def test_included_files_are_read_whatever_their_suffix(tmp_path):
    for name in ("a.py", "b.md", "test_c.py"):
        (tmp_path / name).write_text(f"# {name}")
    (chunk,) = formats.read(tmp_path, include="*.py", exclude=["test_*"])
    assert chunk.texts == ["# a.py"]
