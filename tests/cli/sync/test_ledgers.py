from pathlib import Path

import swdb

ROWS = '{"id": "secret-row", "text": "a"}\n{"id": "kept", "text": "b"}\n'
FILES = {"notes/tide.md": "The tide.", "notes/secret-file.md": "Moon.", "notes/rows.jsonl": ROWS}


def test_a_ledger_follows_a_rename_and_goes_with_a_drop(place, cli):
    place.write(FILES)
    place.sync("notes")
    assert "swdb-sync" not in cli.ok("list", "db.swdb").out
    assert cli.refused("stats", "db.swdb", "-c", "x").endswith("one of: 'default'")
    cli.ok("rename", "db.swdb", "default", "other")
    with swdb.open("db.swdb") as db:
        db.collection(encoder="bm25").add("own", texts="Not from the folder.")
    assert "(3 unchanged)" in place.sync("notes", "-c", "other")
    assert "(3 new)" in place.sync("notes")
    with swdb.open("db.swdb") as db:
        db.drop("other")
        assert db["swdb-sync"].count_by("collection").keys() == {"default"}
        db.drop("default")
        assert db.collections() == []


def test_a_vacuum_takes_deleted_ids_out_of_the_ledgers_and_a_sync_restores_them(place):
    place.write(FILES | {"secret-folder/a.md": "Sun."})
    place.sync("notes", "secret-folder")
    before = place.texts()
    with swdb.open("db.swdb") as db:
        assert db["default"].delete([id for id in before if "secret" in id]) == 3
        db.vacuum()
    assert b"secret" not in Path("db.swdb/data.mdb").read_bytes()
    assert "(1 new, 1 changed, 1 unchanged)" in place.sync("notes", "secret-folder")
    assert place.texts() == before
