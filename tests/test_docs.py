import re
from pathlib import Path

import pytest

import swdb
from swdb import formats
from swdb.formats import Chunk

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# The pages whose examples run, each with the library that it needs.
EXAMPLES = {
    "README.md": "swdb",
    "docs/guide.md": "swdb",
    "docs/recall.md": "swdb",
    "docs/hybrid.md": "swdb",
    "docs/files.md": "swdb",
    "docs/text.md": "swdb",
    "docs/filters.md": "swdb",
    "docs/backend.md": "swdb",
    "docs/experiments.md": "pyterrier",
    "docs/haystack.md": "haystack",
    "docs/langchain.md": "langchain_core",
}


@pytest.mark.parametrize("page", EXAMPLES)
def test_the_examples_run(page, tmp_path, monkeypatch):
    pytest.importorskip(EXAMPLES[page])
    monkeypatch.chdir(tmp_path)
    run_examples(page)


def test_the_readme_runs_twice_and_then_the_guide_in_one_folder(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run_examples("README.md")
    first = capsys.readouterr().out
    assert "The moon pulls the tide." in first
    run_examples("README.md")
    assert capsys.readouterr().out == first
    run_examples("docs/guide.md")


def run_examples(page):
    examples = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    assert examples
    exec("\n".join(examples), {})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists()
        assert not anchor or anchor in anchors_of(target), f"{name}#{anchor}"


def anchors_of(page):
    titles = re.findall(r"^#+ (.+)", page.read_text(), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


def test_the_api_page_has_every_public_name():
    members = [name for kind in (swdb.Database, swdb.Collection, Chunk) for name in dir(kind)]
    public = {x for x in (*swdb.__all__, *formats.__all__, *members) if not x.startswith("_")}
    code = " ".join(re.findall(r"`([^`]+)`", (ROOT / "docs/api.md").read_text()))
    assert public - set(re.findall(r"\w+", code)) == set()


@pytest.mark.parametrize("page", ["architecture.md", "development.md", "format.md"])
def test_the_files_that_a_page_names_exist(page):
    text = (ROOT / "docs" / page).read_text()
    paths = re.findall(r"`((?:swdb|swdb_native|tests|tools)/[\w/.]+)`", text)
    assert paths
    assert [path for path in paths if not (ROOT / path).exists()] == []
