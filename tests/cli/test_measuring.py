import pytest

import swdb
from swdb.cli.generated import generate
from swdb.search import verifying


@pytest.mark.parametrize("command", ["demo", "tune"])
def test_every_target_is_warmed_up_before_any_is_timed(cli, write_csr, monkeypatch, command):
    documents, queries = generate(100, 50, seed=0)
    cli.ok("import", "db.swdb", write_csr("docs.csr", documents))
    calls = []

    def record(name):
        real = getattr(swdb.Collection, name)

        def method(*args, **options):
            calls.append((name, options["recall"]))
            return real(*args, **options)

        monkeypatch.setattr(swdb.Collection, name, method)

    record("search")
    record("measure_recall")
    tuning = ["db.swdb", "--queries", write_csr("queries.csr", queries)]
    cli.ok(command, *(["--rows", 100] if command == "demo" else tuning))
    timed = [target for name, target in calls if name == "measure_recall"]
    untimed = [target for _, target in calls[: calls.index(("measure_recall", timed[0]))]]
    assert set(untimed) == set(timed)
    assert len(untimed) > verifying._SEARCHES
