import os
from pathlib import Path

import pytest

import swdb
from swdb.cli import check


@pytest.fixture
def data(cli):
    with swdb.open("db.swdb") as db:
        db.collection().add(["a", "b"], [{1: 1.0}, {2: 1.0}], texts=["first text", "second text"])
    return Path("db.swdb", "data.mdb")


def test_a_backup_is_sound(cli, data):
    cli.ok("backup", "db.swdb", "copy.swdb")
    assert "copy.swdb is sound" in cli.ok("check", "copy.swdb").err
    assert "exists" in cli.refused("backup", "db.swdb", "copy.swdb")


def test_damage_is_listed_and_then_repaired(cli, data):
    data.write_bytes(data.read_bytes().replace(b"second text", b"second test"))
    found = cli.run("check", "db.swdb")
    assert found.status == 1
    assert found.out == "collection 'default': damage to a record's metadata and text\n"
    repaired = cli.run("check", "db.swdb", "--repair")
    assert repaired.out == found.out + '{"collection": "default", "lost": "b"}\n'
    assert (repaired.status, "1 record could not be saved" in repaired.err) == (1, True)
    cli.ok("check", "db.swdb")


def test_a_cut_off_file_is_one_line(cli, data):
    os.truncate(data, 10_000)
    assert "is cut off" in cli.refused("check", "db.swdb", "--repair")


def test_a_database_that_cannot_be_opened_is_repaired(cli, data):
    stored = data.read_bytes()
    data.write_bytes(stored[:16] + b"oops" + stored[20:])
    assert "run 'swdb check --repair'" in cli.refused("check", "db.swdb")
    assert "no record was lost" in cli.ok("check", "db.swdb", "--repair").err
    with swdb.open("db.swdb") as db:
        assert [x.text for x in db["default"].scan()] == ["first text", "second text"]


def test_a_repair_admits_that_a_page_which_is_gone_may_have_had_the_last_commit(cli, data):
    data.write_bytes(bytes(4096) + data.read_bytes()[4096:])
    found = cli.run("check", "db.swdb", "--repair")
    assert (found.status, "its last commit may have been undone" in found.err) == (1, True)
    cli.ok("check", "db.swdb")


def test_a_reader_that_dies_is_an_error():
    with pytest.raises(swdb.CorruptionError, match="ended with status 9"):
        check._in_subprocess(os._exit, 9)
