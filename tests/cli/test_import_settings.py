import json
from pathlib import Path

import swdb


def settings_and_hits(path, query):
    with swdb.open(path, readonly=True) as db:
        return db["default"].settings, db["default"].search(query)


def test_an_import_says_what_it_took_and_makes_a_title_searchable(cli):
    Path("a.csv").write_text("docno,Title,body,year\nd9,Lofoten,An island group.,2024\n")
    said = cli.ok("import", "db.swdb", "a.csv", "--encoder", "bm25:none").err.splitlines()
    assert said[:2] == [
        "Reading a.csv as a table separated by commas: the id is 'docno'; the text is 'body'; "
        "the metadata is 'Title' and 'year'.",
        "The new collection makes the field 'Title' searchable along with the text.",
    ]
    _, (hit,) = settings_and_hits("db.swdb", "lofoten")
    assert (hit.id, hit.text) == ("d9", "An island group.")


def test_plain_bm25_encodes_only_the_text_as_it_always_has(cli):
    Path("a.jsonl").write_text('{"id": "d9", "title": "Lofoten", "text": "Islands."}')
    said = cli.ok("import", "db.swdb", "a.jsonl", "--encoder", "bm25").err
    assert "'title' will not be searched" in said
    assert settings_and_hits("db.swdb", "lofoten")[1] == []


def test_every_line_of_an_export_is_a_record(cli):
    with swdb.open("db.swdb", durability="off") as db:
        db.collection(encoder="bm25")
    assert cli.ok("export", "db.swdb").out == ""


def test_an_export_carries_the_settings_to_a_new_collection(cli):
    build = swdb.BuildParams(list_size=7)
    with swdb.open("db.swdb", durability="off") as db:
        notes = db.collection(
            encoder="bm25", searchable=["name"], index="wave", precision="float16", build=build
        )
        texts = ["The moon.", "A long, slow tide."]
        notes.add(range(2), texts=texts, metadata=[{"name": "tide"}] * 2)
    cli.ok("export", "db.swdb", "out.jsonl")
    assert len(Path("out.jsonl").read_text().splitlines()) == 2
    said = cli.ok("import", "copy.swdb", "out.jsonl").err
    assert "gets the export's settings" in said
    assert "was not used" not in said
    assert settings_and_hits("copy.swdb", "tide") == settings_and_hits("db.swdb", "tide")


def test_an_option_overrides_an_exported_setting_and_a_wrong_one_makes_no_database(cli):
    def write(**settings):
        Path("a.jsonl").write_text(json.dumps({"vector": {"a": 1}, "$settings": settings}))

    for wrong in ({"index": "x"}, {"name": "x"}, {"build": 7}, {"build": {"x": 1}}):
        write(**wrong)
        assert "settings in the export" in cli.refused("import", "db.swdb", "a.jsonl")
    assert not Path("db.swdb").exists()
    write(precision="int8", idf=True)
    cli.ok("import", "db.swdb", "a.jsonl", "--precision", "float16")
    settings, (hit,) = settings_and_hits("db.swdb", {"a": 1})
    assert (settings["precision"], settings["idf"], hit.metadata) == ("float16", True, None)


def test_an_import_that_stores_nothing_prints_only_its_error(cli):
    Path("a.jsonl").write_text('{"id": 1, "text": "moon"}\n{"id": 1, "text": "tide"}')
    (line,) = cli.run("import", "db.swdb", "a.jsonl", "--encoder", "bm25").err.splitlines()
    assert "the ids repeat" in line
