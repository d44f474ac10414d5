import json
from pathlib import Path

import pytest

import swdb


@pytest.fixture
def made(cli):
    with swdb.open("db", durability="off", maintenance="manual") as db:
        db.collection(budget=5).add([1, 2], texts=["moons", "secret"], metadata=[{"t": "sea"}, {}])
        db.collection("line\nbreak", encoder="bm25")


def listed(cli):
    return {x["name"]: x for x in json.loads(cli.ok("list", "db", "--json").out)}


def test_collections_are_listed_renamed_and_dropped(cli, made):
    rows = [line.split("\t") for line in cli.ok("list", "db").out.splitlines()]
    assert [[x[0], x[1], x[3]] for x in rows] == [
        ["name", "records", "encoder"],
        ["default", "2", ""],
        ["line\\nbreak", "0", "bm25"],
    ]
    cli.ok("rename", "db", "default", "notes")
    cli.ok("drop", "db", "line\nbreak")
    assert {name: x["records"] for name, x in listed(cli).items()} == {"notes": 2}
    assert "has no collection 'default'" in cli.refused("drop", "db", "default")


def test_alter_changes_only_the_given_settings_and_vacuum_erases(cli, made):
    options = ["--encoder", "bm25:english", "--no-idf", "--searchable", "t", "--dense", "3"]
    before = listed(cli)["default"]["settings"]
    cli.ok("alter", "db", *options, "--reset", "budget", "--build", '{"knn": 3}')
    changed = {"encoder": "bm25:english", "index": "flat", "searchable": ["t"], "budget": None}
    changed |= {"dense": 3, "metric": "cosine", "build": before["build"] | {"knn": 3}}
    assert listed(cli)["default"]["settings"] == before | changed
    assert "moons" in cli.ok("search", "db", "sea").out
    cli.ok("delete", "db", "2")
    assert "Vacuumed db from" in cli.ok("vacuum", "db").err
    assert b"secret" not in Path("db/data.mdb").read_bytes()


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["alter", "db"], "Give a setting"),
        (["alter", "db", "--reset", "progress"], "--reset takes one of"),
        (["alter", "db", "--reset", "budget", "--budget", "2"], "Give either"),
        (["alter", "db", "--build", '{"nn": 1}'], "--build must be an object"),
        (["list", "typo"], "no database"),
        (["drop", "typo", "a"], "no database"),
        (["vacuum", "typo"], "no database"),
    ],
)
def test_a_mistake_is_refused(cli, args, message):
    assert message in cli.refused(*args)
    assert list(Path().iterdir()) == []
