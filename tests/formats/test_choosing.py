import bz2
import gzip
import json
import logging

import pytest

import swdb
from swdb import formats

PROSE = {
    "recipe.txt": "Ingredients\tAmount\nflour\t500 g\nwater\t350 g",
    "RECIPE": "Ingredients\tAmount\nflour\t500 g\nwater\t350 g",
    "steps.txt": "1.\tPreheat the oven\n2.\tMix",
    "api.txt": '{"a": 1} is what the API returns.\n\nMore.',
    "example.txt": '{"text": "a"}\n\nThat is a record.\nIt has a text.',
    "commas.txt": "Text, images and more\nare here, as you see.\nAnd then, some.",
    "letter.txt": "Dear Bob,\nThanks,\nAlice,",
    "heart.txt": "<3 you all. <b>Thanks</b>",
    "week.txt": "Monday\tGym\nTuesday\tChoir\nFriday\t9 o'clock swim",
    "log.txt": "".join(f"2024-01-01 10:00:0{n},123 INFO step\n" for n in range(3)).strip(),
    "chat.txt": "[10:00] Ann|hello there\n[10:01] Bob|hi\n[10:02] Ann|bye",
    "poem.txt": "潮起,潮落,月明\n风来,浪高,船远\n日出,云散,海平",
    "drawn.txt": "| id | text |\n|---|:--|\n| 1 | moon |\n| 2 | tide |",
    "prologue.txt": "<?xml version='1.0'?> starts an XML file.\n\nMore.",
    "table.md": "id,text\n1,moon",
}


def texts_in(path, **options):
    return [text for chunk in formats.read(path, **options) for text in chunk.texts]


@pytest.mark.parametrize("name", PROSE)
def test_prose_is_prose_alone_and_in_a_folder(tmp_path, name):
    (tmp_path / name).write_text(PROSE[name])
    assert texts_in(tmp_path / name) == texts_in(tmp_path) == [PROSE[name]]


@pytest.mark.parametrize(
    ("name", "ids"),
    [
        ("a.txt", ["Paris", "New_York", "Oslo"]),
        ("a.txt", ["https://example.org/?a=1", "wiki:2", "a@example.org"]),
        ("a.dat", ["2024-01-01", "2024-01-02"]),
        ("a.txt", ["1", "1", "2", "2"]),
        ("a.tsv", ["intro", "ch1", "ch2"]),
        ("a.tsv", ["title", "body"]),
    ],
)
def test_a_named_file_of_words_tabs_and_phrases_gives_a_record_for_each_line(read, name, ids):
    records = read("".join(f"{id}\tThe sea is calm.\n" for id in ids), name)
    assert records == [(id, None, None, "The sea is calm.") for id in ids]


@pytest.mark.parametrize("suffix", ["jsonl", "json", "parquet"])
@pytest.mark.parametrize(
    ("values", "ids"),
    [
        (["a", "b"], ["a", "b"]),
        *[(x, [0, 1]) for x in (["a", "a"], [7, None], ["", "b"], ["a b", "c"], [[1], [2]])],
        *[(x, [0, 1]) for x in ([1.5, 2.5], [True, False])],
    ],
)
def test_a_guessed_id_must_be_distinct_and_look_like_one(tmp_path, suffix, values, ids):
    path, rows = tmp_path / f"a.{suffix}", [{"document_id": x, "text": "sea"} for x in values]
    if suffix == "parquet":
        table = pytest.importorskip("pyarrow").Table.from_pylist(rows)
        pytest.importorskip("pyarrow.parquet").write_table(table, path)
    elif suffix == "json":
        path.write_text(json.dumps(rows, indent=1))
    else:
        path.write_text("\n".join(map(json.dumps, rows)))
    (chunk,) = formats.read(path)
    assert list(chunk.ids) == ids
    assert ids == values or chunk.metadata[0] == {"document_id": values[0]}


@pytest.mark.parametrize("step", [1, -1])
def test_records_are_numbered_if_only_some_have_the_guessed_id(read, step):
    rows = [{"docno": "a", "text": "sea"}, {"text": "sea"}][::step]
    found = read("\n".join(map(json.dumps, rows)))
    assert [x[:3:2] for x in found] == list(enumerate([{"docno": "a"}, None][::step]))


@pytest.mark.parametrize("late", [{}, {"pmid": None}, {"pmid": 5}])
def test_a_guessed_id_that_fails_late_gives_way_to_the_records_place(read, caplog, late):
    rows = [{"pmid": number} for number in range(2000)] + [late]
    found = read("\n".join(json.dumps(row | {"text": "sea"}) for row in rows), "a.jsonl")
    assert [x[:3:2] for x in found[-2:]] == [(1999, None), ("a.jsonl#2001", late or None)]
    assert "line 2001" in caplog.text


def test_a_frames_index_gives_the_ids_if_the_guessed_ones_repeat(tmp_path):
    columns = {"document_id": ["a", "a"], "text": ["x", "y"], "__index_level_0__": ["p", "q"]}
    table = pytest.importorskip("pyarrow").table(columns)
    pytest.importorskip("pyarrow.parquet").write_table(table, tmp_path / "a.parquet")
    (chunk,) = formats.read(tmp_path / "a.parquet")
    assert (chunk.ids, chunk.metadata) == (["p", "q"], [{"document_id": "a"}] * 2)


def test_numbered_lines_of_a_text_file_in_a_folder_are_prose(tmp_path):
    (tmp_path / "todo.txt").write_text("1\tBuy milk\n2\tCall Ann")
    assert texts_in(tmp_path) == ["1\tBuy milk\n2\tCall Ann"]


def test_a_table_in_a_folder_is_skipped_if_its_ids_are_taken(tmp_path, caplog):
    tables = {"a": "1,moon", "b": "2,sun\n1,tide", "c": "3,x\n3,y", "d": "2,sea\n1,moon"}
    for name, rows in tables.items():
        (tmp_path / f"{name}.csv").write_text(f"id,text\n{rows}")
    assert texts_in(tmp_path) == ["moon", "sea", "moon"]
    assert [x.count("line 3: an earlier record has the id") for x in caplog.messages] == [1, 1]


def test_json_in_a_folder_is_skipped_for_taken_ids_only_if_its_text_is_guessed(tmp_path):
    for name, field in (("a", "title"), ("b", "title"), ("c", "text")):
        (tmp_path / f"{name}.json").write_text(json.dumps([{"id": 1, field: name}]))
    assert texts_in(tmp_path) == ["a", "c"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"%PDF-1.4\n1 0 obj", "this is a PDF"),
        (b"{\\rtf1\\ansi moon}", "RTF document"),
        (b"PK\x03\x04xl/workbook.xml", "save a spreadsheet as CSV"),
        (bz2.compress(b"moon"), "decompress it first"),
        (b"<?xml version='1.0'?><feed/>", "this is XML.* --format text.* starts with .<.xml"),
        (b"1 0 d1 1\n1 0 d2 0\n2 0 d1 1\n", "columns of numbers"),
        (b"a;b;c\nd;e;f\ng;h;i\n", "found 'a', 'b' and 'c'. Use --text-field"),
        (b"\x01\x02moon\x03\x04\x05", "a binary file"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_not_prose_is_refused_alone_and_skipped_in_a_folder(tmp_path, content, cause):
    (tmp_path / "a.txt").write_bytes(content)
    with pytest.raises(swdb.InputError, match=cause):
        texts_in(tmp_path / "a.txt")
    assert texts_in(tmp_path) == []


def test_a_format_that_is_given_overrides_the_guess(read):
    assert [x[3] for x in read("id,text\n1,moon", "a.csv", format="text")] == ["id,text\n1,moon"]
    assert read("7\ttide tide ##s", format="tokens") == [("7", {"tide": 2, "##s": 1}, None, None)]
    with pytest.raises(swdb.InputError, match="looks like prose"):
        read("The moon.", text_field="body")


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("AUTHORS", b"First passage.\n# Second\n" + b"line\n" * 60_000 + b"Fran\xe7ois"),
        ("a.jsonl", b'{"text": "first"}\n{oops'),
        ("a.csv", b'id,text\n1,first\n2,"open'),
        ("a.txt.gz", gzip.compress(b"first")[:-3]),
        ("zone", b"\x01\0\0\0\x01\0\0\0\x07\0\0\0\0\0\x80\x3fmore"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unreadable_file_in_a_folder_is_skipped_whole_with_a_warning(
    tmp_path, caplog, name, content
):
    caplog.set_level(logging.INFO, "swdb")
    (tmp_path / name).write_bytes(content)
    (tmp_path / "b.md").write_text("moon")
    assert texts_in(tmp_path) == ["moon"]
    skipped, read = sorted(caplog.messages, reverse=True)
    assert skipped.startswith(f"Skipped {tmp_path / name}: ")
    assert read.startswith(f"Reading {tmp_path / 'b.md'} as plain text")


def test_many_files_do_not_flood_the_user_with_notes(tmp_path, caplog):
    for number in range(25):
        (tmp_path / f"{number}.csv").write_text("text,year\nmoon")
    assert len(texts_in(tmp_path)) == 25
    assert len(caplog.messages) == 20
    assert "fewer cells than the header. No more notes" in caplog.messages[-1]


def test_the_queries_beside_a_corpus_are_not_documents(tmp_path):
    (tmp_path / "queries.jsonl").write_text('{"text": "why"}')
    assert texts_in(tmp_path) == ["why"]
    (tmp_path / "corpus.jsonl").write_text('{"text": "moon"}')
    assert texts_in(tmp_path) == ["moon"]
    (tmp_path / "topics.md").write_text("To discuss")
    assert texts_in(tmp_path) == ["moon", "To discuss"]


def test_an_encoding_yields_to_a_byte_order_mark_and_warns_about_utf8(read, caplog):
    assert read("café".encode("utf-16"), "a.md", encoding="cp1252")[0][3] == "café"
    assert not caplog.text
    assert read("café", "a.md", encoding="cp1252")[0][3] == "cafÃ©"
    assert "looks like UTF-8" in caplog.text
