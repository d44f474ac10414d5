"""The benchmark commands, as the manual gives them."""

import re
import shlex
import sys
from pathlib import Path

import pytest

from tools.bench import page_cache
from tools.bench.__main__ import BENCHMARKS, parse
from tools.bench.corpus import write_csr
from tools.bench.interpreter import Interpreter

MANUAL = (Path(__file__).parents[2] / "docs/benchmarks.md").read_text().replace("\\\n", "")
COMMANDS = re.findall(r"^python -m tools.bench (\w.*)", MANUAL, re.MULTILINE)

for library in ("distributed", "qdrant_edge", "seismic"):
    pytest.importorskip(library)


@pytest.fixture
def bench(corpus, run_bench):
    """Runs a benchmark on a small corpus."""
    docs, queries = corpus
    write_csr(Path("docs.csr"), docs[:300, :400])
    write_csr(Path("queries.csr"), queries[:40, :400])
    return lambda name, *options: run_bench(name, "docs.csr", "queries.csr", *options)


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


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_tenants_compares_many_collections_with_one_and_with_none(bench, monkeypatch):
    monkeypatch.setattr("tools.bench.tenants.OPENINGS", 1)
    # Starting a process for each step would take most of this test's time.
    with Interpreter() as child:
        monkeypatch.setattr("tools.bench.tenants.in_new_process", child.call)
        rows = {name: cells for name, *cells in bench("tenants", "--collections=25", "--passes=1")}
    for name in ("handles are kept", "db[name] for each search", "open and write"):
        few, many, ratio = (float(cell.replace(",", "")) for cell in rows[name])
        assert ratio == pytest.approx(many / few, rel=0.05, abs=0.01)


@pytest.mark.parametrize("options", [[], ["--in-turn"]], ids=["together", "in turn"])
def test_search_finds_the_true_rows_through_each_system(bench, options):
    systems = ["swdb-defaults", "seismic:summary_energy=1.0", "seismic-vbyte:summary_energy=1.0"]
    rows = bench("search", "--systems", *systems, "--recalls=90", "--passes=1", *options)
    # The search with no options comes last, so reversing lets the first table's rows win.
    recalls = {row[0]: row[2] for row in reversed(rows)}
    for name in [*systems, "swdb-defaults + payload"]:
        assert float(re.findall(r"[\d.]+", recalls[name])[-1]) >= 90
    assert any("summary_energy=1.0" in row[-1] for row in rows)


def test_the_release_is_built_and_searched_in_its_own_process(bench, monkeypatch):
    with pytest.raises(SystemExit, match="needs the option --release"):
        bench("search", "--systems", "release")
    # No other swdb is installed here, so this one stands in, but only in the child process.
    monkeypatch.setattr("tools.bench.systems.release.installation", lambda python: "a stand-in")
    monkeypatch.delattr("swdb.open")
    options = ["--release", sys.executable, "--recalls=99", "--passes=1"]
    rows = bench("search", "--systems", "release", *options)
    assert [row[2] for row in rows if row[0] == "release"] == ["100.00%"] * 2


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_a_cold_query_reads_from_the_disk_again(bench, tmp_path):
    (probe := tmp_path / "probe").write_bytes(bytes(4096))
    try:
        page_cache.evict(probe)
    except RuntimeError:
        pytest.skip("the temporary directory is not on a disk")
    *_, (_, _, opening, _, _, evicted, _, _) = bench("cold", "--passes=1", "--query-rows=3")
    assert min(float(opening), float(evicted)) > 0
