import csv
import io
import random

import pytest

import swdb
from swdb.formats import tables

MOON = [("d1", None, None, "The moon"), ("d2", None, None, "A tide")]
PIECES = ["moon", "潮", " ", ",", ";", "\t", "|", '"', "'", "\\", "\n", "id", "text", "7"]


def random_table(chance):
    """Returns a table as some program might save it, and the records that it holds."""
    columns = chance.sample(["id", "text", "title", "year", "price"], 5)
    separator, newline = chance.choice(",;\t|^"), chance.choice(["\n", "\r\n"])
    mark, has_index = chance.choice(".," if separator != "," else "."), chance.random() < 0.3
    quoting = chance.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    writer = csv.writer(
        file := io.StringIO(), delimiter=separator, lineterminator=newline, quoting=quoting
    )
    if chance.random() < 0.3:
        writer.writerows([["Tide report"], [], ["Exported", "2024-01-02"]])
    writer.writerow([""] * has_index + [x.upper() if x in ("id", "text") else x for x in columns])
    records = []
    for row in range(chance.randint(1, 5)):
        title, text = ("x" + "".join(chance.choices(PIECES, k=4)) + "x" for _ in range(2))
        metadata = {"title": title, "year": chance.randint(-5, 3000), "price": row + 0.25}
        cells = metadata | {"id": f"{row:03}", "text": text, "price": f"{row}{mark}25"}
        if chance.random() < 0.2:
            cells["year"] = ""
            del metadata["year"]
        writer.writerow([row] * has_index + [cells[name] for name in columns])
        writer.writerows([[], [""] * 5][: chance.randint(0, 2)])
        records.append((cells["id"], None, metadata, text))
    name = "a.tsv" if separator == "\t" else "a.csv"
    return file.getvalue().encode(chance.choice(["utf-8", "utf-8-sig", "utf-16"])), name, records


def test_a_table_is_read_as_it_was_written(read):
    chance = random.Random(0)
    for _ in range(120):
        content, name, records = random_table(chance)
        assert read(content, name) == records, content


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.csv", "sep=;\nid;text\nd1;The moon\nd2;A tide"),
        ("a.csv", 'id, text\rd1, "The moon"\rd2, A tide\r'),
        ("a.csv", "'id','text'\n'd1','The moon'\n'd2','A tide'"),
        ("a.csv", 'id text\nd1 "The moon"\nd2 "A tide"'),
        ("a.csv", "id,text,\nd1,The moon,\nid,text,\nd2,A tide\nTotal,,"),
        ("a.csv", "Unnamed: 0,text\nd1,The moon\nd2,A tide"),
        ("a.csv", "d1,The moon\nd2,A tide"),
        ("a.tsv", '"id"\t"text"\n"1"\t"d1"\t"The moon"\n"2"\t"d2"\t"A tide"'),
        ("a.tsv", "Doc No\tBody\nd1\tThe moon\nd2\tA tide"),
        ("a.tsv", "key\tphrase\nd1\tThe moon\nd2\tA tide"),
        ("a.txt", "text;id\nThe moon;d1\nA tide;d2"),
        ("a.txt", "d1\tThe moon\nd2\tA tide"),
    ],
)
def test_other_layouts_give_the_same_records(read, name, content):
    assert read(content, name) == MOON


@pytest.mark.parametrize(
    "texts",
    [
        ['"Open', "plain, text", '"Hello" she said', '"Whole"', '"Hello, world"', "a\tb"],
        ['"one', 'two"'],
        ["question", "the id, text and title"],
    ],
)
def test_a_tsv_that_quotes_nothing_keeps_its_texts(read, texts):
    found = read("".join(f"{row}\t{text}\n" for row, text in enumerate(texts)), "a.tsv")
    assert found == [(str(row), None, None, text) for row, text in enumerate(texts)]


def test_a_first_record_without_digits_is_not_taken_for_a_header(read):
    assert [record[0] for record in read("one\tmoon\ntwo\tApollo 11", "a.tsv")] == ["one", "two"]


@pytest.mark.parametrize(
    ("name", "row", "text"),
    [
        ("a.tsv", 'd1\t"He said ""hi""."', 'He said "hi".'),
        ("a.tsv", 'd1\t"one\ntwo words"', "one\ntwo words"),
        ("a.tsv", 'd1\t"one ""1""\ntwo\twords"', 'one "1"\ntwo\twords'),
        ("a.csv", 'd1\t"one\ntwo\twords"', "one\ntwo\twords"),
        ("a.csv", 'd1\t"Hi" she said', '"Hi" she said'),
        ("a.csv", 'd1,"He said \\"hi\\", twice."', 'He said "hi", twice.'),
        pytest.param("a.csv", f'd1,"{"x" * 200_000}"', "x" * 200_000, id="long"),
    ],
)
def test_a_quoted_cell_is_unquoted(read, name, row, text):
    assert read(f"id{row[2]}text\n{row}\n", name) == [("d1", None, None, text)]


@pytest.mark.parametrize(
    ("separator", "cells", "values", "warning"),
    [
        (",", ["2024.0", "", "N/A", "-3"], [2024, None, None, -3], ""),
        (",", ["1,234.5", "2", "1e-05"], [1234.5, 2.0, 1e-05], ""),
        (";", ["1.234,5", "1.200", "1\xa0234,5"], [1234.5, 1200.0, 1234.5], ""),
        (";", ["1,234"], [1.234], ""),
        (",", ["1,234"], [1234], ""),
        (",", ["TRUE", "false", "NULL"], [True, False, None], ""),
        (",", ["54321", "12345", "01234"], ["54321", "12345", "01234"], ""),
        (",", ["+4912345678", "2E10", "1" * 19, "NA"], ["+4912345678", "2E10", "1" * 19, "NA"], ""),
        (",", [str(2**53 + 1)], [2**53 + 1], ""),
        (";", ["1.234", "12"], ["1.234", "12"], "whether the mark in '1.234' is a decimal"),
        (",", ["1.1", "1.2", "1.2.3"], ["1.1", "1.2", "1.2.3"], "as it has '1.2.3'"),
        (",", ["1", "2", "#DIV/0!"], [1, 2, "#DIV/0!"], "line 4: the column 'x' holds numbers"),
    ],
)
def test_a_column_gets_the_type_of_its_cells(read, caplog, separator, cells, values, warning):
    rows = [f"text{separator}x", *(f'moon{separator}"{cell}"' for cell in cells)]
    found = [(record[2] or {}).get("x") for record in read("\n".join(rows), "a.csv")]
    assert repr(found) == repr(values)
    assert warning in caplog.text if warning else not caplog.text


def test_a_column_keeps_its_type_from_block_to_block(read, monkeypatch):
    monkeypatch.setattr(tables, "_BLOCK_ROWS", 1)
    found = read("text;a;b;title\nx;;01;1984\nx;1,5;12;\nx;1.200;13;", "a.csv")
    assert [record[2] for record in found] == [
        {"b": "01", "title": "1984"},
        {"a": 1.5, "b": "12"},
        {"a": 1200, "b": "13"},
    ]


def test_a_cell_may_hold_a_vector_in_json_or_as_pandas_writes_it(read):
    content = """id,vector,metadata\na,"{""tide"": 1.5}",\nb,{'moon': 2},{'year': 7}"""
    assert read(content, "a.csv") == [
        ("a", {"tide": 1.5}, None, None),
        ("b", {"moon": 2}, {"year": 7}, None),
    ]


def test_options_choose_columns_by_name_or_by_number(read):
    content = "sku;name;blurb;id\n07;Mond;zieht über;1\n".encode("cp1252")
    found = read(content, "a", id_field="SKU", text_field=["name", "blurb"], encoding="cp1252")
    assert found == [("07", None, {"id": 1}, "Mond\n\nzieht über")]
    assert read("D1\turl\tThe moon", "a.tsv", text_field="3") == [
        ("D1", None, {"2": "url"}, "The moon")
    ]
    assert read("id,text\nd1,moon", "a.md", format="csv", id_field="") == [
        (0, None, {"id": "d1"}, "moon")
    ]
    assert [x[:3:2] for x in read("label\ttext\na\tx\na\ty", "a.tsv")] == [
        (0, {"label": "a"}),
        (1, {"label": "a"}),
    ]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("sku,name\nA,moon", "line 1: .* found 'sku' and 'name'. Use --text-field"),
        ("sku\tname\tblurb\nA\tB\tC", "line 1: .* found 'sku', 'name' and 'blurb'"),
        ("1,a,moon\n2,b,sun", "line 1: .* named by their numbers"),
        ("id,text,Text\n1,a,b", "line 1: the keys 'text' and 'Text'"),
        ('id,text\n1,"a\nb"\n2,moon, sun', r"line 4: expected 2 cells .* \['2', 'moon', 'sun'\]"),
        ("id,text\n1,moon\nand sun", "line 3: expected 2 cells"),
        ('id,text\n1,"moon\n2,sun', "line 2: a quote opens a cell"),
        ('id,text\n1,"Hi" she said', "line 2: a quoted cell goes on"),
        ("id,text\n,moon", "line 2: the id in the column 'id' is empty; use --id-field"),
        (b"id,text\n1,caf\xe9", "line 2: the byte 0xe9 .* --encoding"),
    ],
)
def test_a_refusal_shows_what_was_found(read, content, cause):
    with pytest.raises(swdb.InputError, match=f"a.csv: {cause}"):
        read(content, "a.csv")


@pytest.mark.parametrize(("name", "separator"), [("a.csv", b";"), ("a.tsv", b"\t"), ("a", b",")])
def test_a_damaged_table_gives_sound_records_or_an_input_error(fuzz, name, separator):
    content = b'id,text,n,vector\n01,"a ""b""\nc",1.5,{"t": 1}\n02,moon,2,\n'
    pieces = [b'"', b"'", b"\n", b"\r", b"\0", b"\\", b" ", b"sep=", b"id", separator]
    assert 10 < len(fuzz(content.replace(b",", separator), name, pieces)) < 100


def test_a_formula_that_keeps_zeros_and_the_end_mark_of_windows_are_not_data(read):
    content = 'id,text,zip\r\n="007",="x","=""01234"""\r\n\x1a'
    assert read(content, "a.csv") == [("007", None, {"zip": "01234"}, '="x"')]


def test_a_backslash_that_separates_cells_is_never_tried_as_an_escape(read, monkeypatch):
    def reader(lines, real=csv.reader, **dialect):
        """Python refuses one character in two roles from 3.13 on."""
        assert dialect["delimiter"] != dialect["escapechar"]
        return real(lines, **dialect)

    monkeypatch.setattr(csv, "reader", reader)
    assert read('id\\text\nd1\\"The moon"\nd2\\"A tide"', "a.csv") == MOON
