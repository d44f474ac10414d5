import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import swdb
from swdb import formats
from swdb.cli import main
from swdb.formats.texts import PASSAGE_CHARACTERS


@pytest.fixture(scope="module")
def passages(tmp_path_factory):
    folder = tmp_path_factory.mktemp("texts")

    def read(name, content):
        (folder / name).write_bytes(content.encode())
        chunks = formats.read(folder / name)
        return [pair for chunk in chunks for pair in zip(chunk.metadata, chunk.texts, strict=True)]

    return read


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_markdown_is_split_at_headings_outside_code(passages, newline):
    content = "Intro.\n\n# Tides\n## Spring\nHigh.  \n\n\n```\n# no heading\n```\n# C# #\nWind."
    found = passages("sea.md", content.replace("\n", newline))
    assert [(x["passage"], x["line"], x["last_line"], x.get("heading")) for x, _ in found] == [
        (1, 1, 1, None),
        (2, 3, 10, "Spring"),
        (3, 11, 12, "C#"),
    ]
    assert found[1][1] == "# Tides\n## Spring\nHigh.  \n\n\n```\n# no heading\n```"


@pytest.mark.parametrize(
    ("name", "start"), [("maps.py", ""), ("Makefile", ""), ("install", "#!/bin/sh\n")]
)
def test_comments_in_code_are_not_headings(passages, name, start):
    code = f"{start}# Maps names:\n# * the function\nFORMATS = 1\n\n\n# More\n    pass"
    metadata = {"source": name, "passage": 1, "line": 1, "last_line": code.count("\n") + 1}
    assert passages(name, code + "\n") == [(metadata, code)]


def test_code_is_cut_between_lines_and_keeps_its_indentation(passages):
    code = "\n".join(f"    call({n})  # It is one. Of many " for n in range(200))
    found = passages("long.py", code)
    assert len(found) > 4
    assert "\n".join(text for _, text in found) == code


PIECES = [
    "word " * 90,
    "潮" * 700,
    "End. ",
    "\n",
    " \n\t\n\n",
    "  ",
    "# h\n",
    "```\n",
    "a  \n" * 400,
]


@settings(max_examples=40)
@given(st.lists(st.sampled_from(PIECES)), st.sampled_from(["a.md", "a.py"]))
def test_passages_are_short_and_are_the_file_at_their_lines(passages, pieces, name):
    content, end = "".join(pieces), 0
    for metadata, text in passages(name, content):
        start = content.index(text, end)
        assert not content[end:start].strip()
        end = start + len(text)
        assert metadata["line"] == content.count("\n", 0, start) + 1
        assert metadata["last_line"] == metadata["line"] + text.count("\n")
        assert 0 < len(" ".join(text.split())) <= 2 * PASSAGE_CHARACTERS + 2
    assert not content[end:].strip()


def test_a_long_run_of_blank_lines_is_not_stored(passages):
    assert [text for _, text in passages("a.md", "a" + "\n" * 9000 + "b")] == ["a", "b"]


def test_a_passage_as_the_first_release_stored_it_counts_as_unchanged(tmp_path):
    with swdb.open(tmp_path / "db", durability="off") as db:
        metadata = {"source": "a.md", "passage": 1, "heading": "Tides"}
        db.collection(encoder="bm25").add("a.md#1", metadata=metadata, texts="# Tides\n\nHigh.")
        command = ["import", str(tmp_path / "db"), str(tmp_path / "a.md")]
        (tmp_path / "a.md").write_text("# Tides\nLow.")
        assert main(command) == 1
        (tmp_path / "a.md").write_text("# Tides\nHigh. ")
        assert main(command) == 0
        assert main([*command, "--replace"]) == 0
        assert db["default"]["a.md#1"].metadata["last_line"] == 2
