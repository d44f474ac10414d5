import re
import sys
from pathlib import Path

import pytest

import swdb


@pytest.fixture
def shown(cli, monkeypatch):
    """Runs a search as if on a terminal, and returns its lines, with marked words in [brackets]."""

    def search(*args, columns=60):
        with monkeypatch.context() as patch:
            patch.setattr(sys.stdout, "isatty", lambda: True)
            for name in ("NO_COLOR", "FORCE_COLOR", "TTY_COMPATIBLE"):
                patch.delenv(name, raising=False)
            patch.setenv("TERM", "xterm")
            patch.setenv("COLUMNS", str(columns))
            out = cli.ok("search", "db.swdb", *args).out
        out = re.sub("\x1b\\[1;33m(.*?)\x1b\\[0m", r"[\1]", out)
        return [line.rstrip() for line in re.sub("\x1b\\[.*?m", "", out).splitlines()]

    return search


def test_a_passage_shows_its_file_the_line_of_the_match_and_the_matching_words(cli, shown):
    filler = "Nothing here matters at all.\n" * 9
    Path("sea.md").write_text(f"Intro.\n\n# Tides\n{filler}The Moon is pulling.\n{filler}")
    cli.ok("import", "db.swdb", "sea.md", "--encoder", "bm25")
    first, *snippet = shown("moons pull tide")
    assert re.fullmatch(r"1\. [\d.]+  sea\.md:13  \[Tides\]", first)
    assert "The [Moon] is [pulling]." in " ".join(map(str.strip, snippet))
    assert len(snippet) == 2
    assert 150 < len(shown("moon", columns=160)[1]) <= 162
    assert re.fullmatch(r"    why: moon [\d.]+", shown("moon", "--explain")[-1])


def test_another_record_shows_its_whole_id_and_its_metadata(cli, shown):
    id = "https://example.org/" + "long/" * 20
    with swdb.open("db.swdb", durability="off") as db:
        db.collection().add(
            [id, 7],
            [{"\u2581tide": 2.0}, {"\u2581tide": 0.5}],
            metadata=[{"year": 2024}, None],
            texts=["A Tide rises.", None],
        )
    hits = [f"1.  2.000  {id}", "    A [Tide] rises.", '    {"year": 2024}', "2. 0.5000  7"]
    assert shown('{"\u2581tide": 1}') == hits
    Path("q.jsonl").write_text('{"id": "q1", "vector": {"\\u2581tide": 1}}')
    assert shown("--queries", "q.jsonl") == ["Query q1", *hits]
    assert shown('{"\u2581tide": 1}', "--format", "trec")[1] == "0 Q0 7 2 0.5 swdb"


def test_a_page_shows_a_line_of_its_file_and_not_of_its_visible_text(cli, shown):
    Path("sea.html").write_text("<html>\n<p>One</p><p>Two</p><p>The tide</p></html>")
    cli.ok("import", "db.swdb", "sea.html", "--encoder", "bm25")
    assert shown("tide")[0].endswith("sea.html:2")
