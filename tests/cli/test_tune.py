import re

import swdb
from swdb.cli.generated import generate


def test_tune_prints_before_and_after_and_stats_shows_it(cli, write_csr):
    documents, queries = generate(3000, 80, seed=0)
    with swdb.open("db.swdb", durability="off", maintenance="manual") as db:
        docs = db.collection(build=swdb.BuildParams(wave_rows=1))
        docs.add(range(3000), documents)
        docs.optimize()
    assert "at least 50" in cli.refused(
        "tune", "db.swdb", "--queries", write_csr("few", queries[:9])
    )
    report = cli.ok("tune", "db.swdb", "--queries", write_csr("queries.csr", queries)).out
    recalls = re.search(r"^0.99\t(.*)%\t.* ms\t(.*)%\t.* ms$", report, re.MULTILINE).groups()
    assert all(float(recall) > 98 for recall in recalls)
    assert "(tuned)" in cli.ok("stats", "db.swdb").out


def test_tune_makes_no_database(cli, write_csr, tmp_path):
    file = write_csr("queries.csr", generate(100, 80, seed=0)[1])
    assert "no database" in cli.refused("tune", "db.swdb", "--queries", file)
    assert not (tmp_path / "db.swdb").exists()


def test_import_stores_a_budget(cli, write_csr):
    cli.ok("import", "db.swdb", write_csr("docs.csr", generate(100, 1, seed=0)[0]), "--budget", 2)
    assert re.search("^budget +2.0$", cli.ok("stats", "db.swdb").out, re.MULTILINE)
