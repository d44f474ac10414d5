import gzip
import json
import os
from contextlib import suppress
from datetime import UTC, date, datetime
from pathlib import Path

import pytest

import swdb
from swdb import formats

METADATA = {"at": datetime(2020, 1, 2, tzinfo=UTC), "raw": b"\0\xff"}


@pytest.fixture
def db(cli):
    with swdb.open("db.swdb") as db:
        ids, metadata = ["a", 7, "7", 8], [METADATA, {"n": 1}, None, {"n": 2}]
        db.collection().add(
            ids, [{1: 1.2}] * 4, metadata=metadata, texts=["\x1b[2J", None, "", None]
        )
    return "db.swdb"


def records(path):
    with swdb.open(path, readonly=True) as db:
        return list(db["default"].scan())


def test_get_prints_every_record_that_an_id_may_mean(cli, db):
    assert [json.loads(x)["id"] for x in cli.ok("get", db, 8, 7).out.splitlines()] == [8, "7", 7]
    result = cli.run("get", db, "a", "b")
    assert (result.status, result.err) == (1, "swdb: there is no record 'b'\n")
    assert r'"text": "\u001b[2J"' in result.out


def test_delete_takes_ids_and_filters_and_refuses_to_guess(cli, db):
    assert "ids or --where" in cli.refused("delete", db)
    assert "--ids int" in cli.refused("delete", db, "a", 7)
    assert "Deleted 2 records" in cli.ok("delete", db, "a", 7, "missing", "--ids", "str").err
    assert "Deleted 0 records" in cli.ok("delete", db, "missing").err
    assert "Deleted 1 record." in cli.ok("delete", db, "--where", '{"n": 2}').err
    assert "Optimized 1 record" in cli.ok("optimize", db).err
    assert [record.id for record in records(db)] == [7]


@pytest.mark.parametrize("command", [["delete", "x"], ["optimize"], ["export"], ["get", "x"]])
def test_a_mistyped_path_makes_no_database(cli, command):
    assert "no database" in cli.refused(command[0], "typo.swdb", *command[1:])
    assert os.listdir() == []


@pytest.mark.parametrize("file", ["out.jsonl", "out.jsonl.gz", "out.zst"])
def test_an_export_imports_back_to_equal_records(cli, db, file):
    cli.ok("export", db, file)
    cli.ok("import", "copy.swdb", file)
    assert records("copy.swdb") == records(db)
    assert "(4 unchanged)" in cli.ok("import", db, file).err
    if file.endswith(".gz"):
        assert gzip.decompress(Path(file).read_bytes()).decode() == cli.ok("export", db).out


@pytest.mark.parametrize("file", ["out.gz", "out.zst"])
def test_a_damaged_compressed_export_never_reads_as_other_records(cli, db, file):
    def read():
        return [(x.ids, list(x.vectors), x.metadata, x.texts) for x in formats.read(file)]

    cli.ok("export", db, file)
    sound, expected = Path(file).read_bytes(), repr(read())
    for place in range(4, len(sound)):
        Path(file).write_bytes(sound[:place] + bytes([sound[place] ^ 1]) + sound[place + 1 :])
        with suppress(swdb.InputError):
            assert repr(read()) == expected


def test_a_failed_export_leaves_the_old_file(cli, db):
    Path("out.jsonl").write_text("old")
    cli.refused("export", db, "out.jsonl", "--where", '{"$nope": 1}')
    assert "nowhere/out.jsonl: No such" in cli.refused("export", db, "nowhere/out.jsonl")
    assert (Path("out.jsonl").read_text(), sorted(os.listdir())) == ("old", [db, "out.jsonl"])


@pytest.mark.parametrize("file", ["db.swdb/data.mdb", "db.swdb/lock.mdb", "link.jsonl"])
def test_an_export_never_overwrites_a_database(cli, db, file):
    os.symlink("db.swdb/data.mdb", "link.jsonl")
    assert "part of a database" in cli.refused("export", db, file)
    assert len(records(db)) == 4


@pytest.mark.parametrize("file", ["out.CSV", "out.parquet", "out.jsonl.bz2", "out.tar.gz"])
def test_an_export_is_not_named_as_another_format(cli, db, file):
    assert "JSON Lines" in cli.refused("export", db, file)
    assert os.listdir() == [db]


def test_importing_a_database_points_to_export(cli, db):
    assert "swdb export" in cli.refused("import", "copy.swdb", db)
    assert os.listdir() == [db]


@pytest.mark.parametrize(
    ("where", "advice"),
    [('{"at": {"$ne": "2024-01-02"}}', '"$datetime"'), ('{"id": {"$ne": 1}}', '"$id"')],
)
def test_delete_refuses_a_mistaken_filter_and_other_commands_warn(cli, where, advice):
    with swdb.open("db") as db:
        db.collection().add([1, 2], metadata=[{"at": date(year, 1, 2)} for year in (2019, 2024)])
    for _ in range(2):
        assert advice in cli.refused("delete", "db", "--where", where)
    exported = cli.ok("export", "db", "--where", where)
    assert len(exported.out.splitlines()) == 2
    assert exported.err.count("swdb: warning: ") == exported.err.count(advice) == 1
    older = '{"at": {"$lt": {"$datetime": "2020-01-01"}}}'
    assert "Deleted 1 record." in cli.ok("delete", "db", "--where", older).err
