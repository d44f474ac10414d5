import json
import re
from pathlib import Path

import pytest

import swdb


@pytest.fixture
def figures(cli):
    with swdb.open("db.swdb", durability="off", maintenance="manual") as db:
        db.collection("empty")
        collection = db.collection(precision="float16")
        collection.add(range(1200), [{"tide": 1.0, "moon": 2.0}] * 1200)
        collection.optimize()
        return collection.stats()


def test_json_is_what_the_collection_reports(cli, figures):
    assert json.loads(cli.ok("stats", "db.swdb", "--json").out) == figures


def test_the_report_shows_counts_settings_and_where_the_bytes_go(cli, figures):
    report = cli.ok("stats", "db.swdb").out
    for line in ("records +1,200", r"terms +2 \(str\)", "precision +float16", "flat\t1,200\t0\t.*"):
        assert re.search(f"^{line}$", report, re.MULTILINE)
    assert all(f"\n{structure}\t" in report for structure in [*figures["bytes"], "total"])


def test_an_empty_collection_has_a_report(cli, figures):
    assert re.match("records +0\n", cli.ok("stats", "db.swdb", "-c", "empty").out)


def test_a_folder_that_is_no_database_is_refused_and_left_alone(cli):
    Path("folder").mkdir()
    assert "folder" in cli.refused("stats", "folder")
    assert not list(Path("folder").iterdir())
