"""The benchmark commands, as the manual gives them."""

import re
import shlex
from pathlib import Path

import pytest

from tools.bench.__main__ import BENCHMARKS, parse
from tools.bench.corpus import write_csr

MANUAL = (Path(__file__).parents[2] / "docs/benchmarks.md").read_text().replace("\\\n", "")
COMMANDS = re.findall(r"^python -m tools.bench (\w.*)", MANUAL, re.MULTILINE)

for library in ("distributed", "qdrant_edge", "seismic"):
    pytest.importorskip(library)


@pytest.fixture
def bench(corpus, tmp_path, monkeypatch, capsys):
    """Runs a benchmark on a small corpus, and returns the cells of its tables' rows."""
    docs, queries = corpus
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GLIBC_TUNABLES", "glibc.malloc.hugetlb=0")
    write_csr(Path("docs.csr"), docs[:2000])
    write_csr(Path("queries.csr"), queries[:40])

    def run(name, *options):
        args = parse([name, "docs.csr", "queries.csr", *options])
        args.run(args)
        lines = [line for line in capsys.readouterr().out.splitlines() if line.startswith("| ")]
        return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]

    return run


@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: command.split()[0])
def test_the_command_is_accepted(command, tmp_path, monkeypatch):
    words = shlex.split(command, comments=True)
    monkeypatch.chdir(tmp_path)
    for name in [word for word in words if word.endswith((".csr", ".jsonl", "python"))]:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).touch()
    assert parse(words).run.__module__.startswith(f"tools.bench.{words[0]}")


def test_the_help_and_the_manual_list_every_benchmark(capsys):
    with pytest.raises(SystemExit):
        parse([])
    assert re.findall(r"^    (\w+) ", capsys.readouterr().out, re.MULTILINE) == list(BENCHMARKS)
    assert {command.split()[0] for command in COMMANDS} == set(BENCHMARKS)


def test_tenants_compares_many_collections_with_one_and_with_none(bench, monkeypatch):
    monkeypatch.setattr("tools.bench.tenants.OPENINGS", 1)
    rows = {name: cells for name, *cells in bench("tenants", "--collections=25", "--passes=1")}
    for name in ("handles are kept", "db[name] for each search", "open and write"):
        few, many, ratio = (float(cell.replace(",", "")) for cell in rows[name])
        assert ratio == pytest.approx(many / few, rel=0.05, abs=0.01)
