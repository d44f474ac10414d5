import pytest

from tools.bench.__main__ import parse


@pytest.fixture
def run_bench(tmp_path, monkeypatch, capsys):
    """Runs a benchmark in a temporary directory, and returns the cells of its tables' rows."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GLIBC_TUNABLES", "glibc.malloc.hugetlb=0")

    def run(*words):
        args = parse(words)
        args.run(args)
        lines = [line for line in capsys.readouterr().out.splitlines() if line.startswith("| ")]
        return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]

    return run
