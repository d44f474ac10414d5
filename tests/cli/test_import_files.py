import gzip
import inspect
import json
import math
import re
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from csr_files import csr_bytes, raw_csr
from scipy import sparse

import swdb
from swdb.cli import progress
from swdb.cli.generated import generate
from swdb.formats import reading
from swdb.formats.chunks import CHUNK_ROWS

DOCS, _ = generate(30, 0, seed=0)


def vectors(matrix, first_id=0):
    rows = (matrix[[row]] for row in range(matrix.shape[0]))
    pairs = (zip(row.indices.tolist(), row.data.tolist(), strict=True) for row in rows)
    return dict(enumerate(map(dict, pairs), first_id))


def stored(ids, name="default"):
    """The vectors of these records, which must be all that there are."""
    with swdb.open("db.swdb", readonly=True) as db:
        assert len(db[name]) == len(ids)
        return {record.id: record.vector for record in db[name].get_many(list(ids))}


def scaled(matrix, row, factor):
    changed = matrix.copy()
    changed.data[changed.indptr[row] : changed.indptr[row + 1]] *= factor
    return changed


def test_rows_are_numbered_on_through_the_files(cli, write_csr):
    files = write_csr("a.csr", DOCS[:20]), write_csr("b.csr", DOCS[:0]), write_csr("c", DOCS[20:])
    result = cli.ok("import", "db.swdb", *files, "-c", "docs", "--first-id", 100)
    assert stored(range(100, 130), "docs") == vectors(DOCS, 100)
    assert result.out == ""
    assert "Stored 30 records as ids 100 to 129 (30 added)" in result.err


def test_a_file_of_several_slices_is_stored_whole_and_optimized(cli):
    rows = CHUNK_ROWS + 2
    numbers = np.arange(rows)
    Path("a.csr").write_bytes(raw_csr(50, np.arange(rows + 1), numbers % 50, numbers + 1))
    cli.ok("import", "db.swdb", "a.csr", "--index", "flat")
    with swdb.open("db.swdb", readonly=True) as db:
        assert [segment["rows"] for segment in db["default"].stats()["segments"]] == [rows]
        for id in (0, CHUNK_ROWS - 1, CHUNK_ROWS, rows - 1):
            assert db["default"][id].vector == {id % 50: id + 1}


def test_a_file_without_rows_makes_an_empty_collection(cli, write_csr):
    assert "No records were stored" in cli.ok("import", "db.swdb", write_csr("a.csr", DOCS[:0])).err
    assert stored([]) == {}


def test_only_the_settings_given_must_agree_with_the_stored_ones(cli, write_csr):
    command = "import", "db.swdb", write_csr("a.csr", DOCS)
    cli.ok(*command, "--precision", "float16", "--index", "flat")
    cli.ok(*command, "--first-id", 30)
    assert "float16" in cli.refused(*command, "--precision", "float32")


@pytest.mark.parametrize("precision", ["float32", "float16"])
def test_running_an_import_again_adds_only_what_is_missing(cli, write_csr, precision):
    # An empty row, a listed zero, and a weight that float16 rounds to nothing.
    odd = sparse.csr_array(([0, 2, 1e20, -1e-20], [1, 2, 4, 3], [0, 0, 2, 4]), (3, DOCS.shape[1]))
    docs = sparse.vstack([odd, DOCS])
    cli.ok("import", "db.swdb", write_csr("a.csr", docs[:10]), "--precision", precision)
    assert "(23 added, 10 unchanged)" in cli.ok("import", "db.swdb", write_csr("a.csr", docs)).err
    assert "(33 unchanged)" in cli.ok("import", "db.swdb", "a.csr").err


@pytest.mark.parametrize(("precision", "factor"), [("float32", 1.000001), ("float16", 1.002)])
def test_a_record_that_differs_is_refused(cli, write_csr, precision, factor):
    cli.ok("import", "db.swdb", write_csr("a.csr", DOCS[:20]), "--precision", precision)
    before = stored(range(20))
    changed = scaled(DOCS, 17, factor)
    files = write_csr("a.csr", changed[:10]), write_csr("b.csr", changed[10:])
    line = cli.refused("import", "db.swdb", *files)
    assert "b.csr: row 7 differs from the stored record 17; use --replace" in line
    assert "Stored 10 records as ids 0 to 9 (10 unchanged) before" in line
    assert stored(range(20)) == before


@pytest.mark.parametrize(
    "record",
    [
        {"vectors": {1: 1.0}},
        {"vectors": {1: 1.0, 2: 1.0, 3: 1.0}},
        {"vectors": {1: 1.0, 2: 1.0}, "metadata": {"year": 2024}},
        {"vectors": {1: 1.0, 2: 1.0}, "texts": "The tide."},
    ],
)
def test_a_record_with_more_or_less_than_the_row_differs(cli, record):
    with swdb.open("db.swdb") as db:
        db.collection().add(0, **record)
    Path("a.csr").write_bytes(raw_csr(9, [0, 2], [1, 2], [1, 1]))
    assert "differs" in cli.refused("import", "db.swdb", "a.csr")


def test_replace_overwrites_the_records_that_differ(cli, write_csr):
    cli.ok("import", "db.swdb", write_csr("a.csr", DOCS[:20]))
    changed = scaled(DOCS, 3, 2)
    result = cli.ok("import", "db.swdb", write_csr("a.csr", changed), "--replace")
    assert "(10 added, 1 replaced, 19 unchanged)" in result.err
    assert stored(range(30)) == vectors(changed)


def test_a_bad_file_is_found_before_the_database_is_made(cli, write_csr):
    command = "import", "db.swdb", write_csr("good.csr", DOCS), "bad.csr"
    assert "bad.csr: No such file" in cli.refused(*command)
    write_csr("bad.csr", scaled(DOCS, 29, np.nan))
    assert "bad.csr: row 29: the weight" in cli.refused(*command)
    Path("bad.csr").write_bytes(Path("good.csr").read_bytes()[:-1])
    assert "bad.csr: the file is cut off" in cli.refused(*command)
    assert not Path("db.swdb").exists()


def test_ids_past_64_bits_are_refused_before_the_database_is_made(cli, write_csr):
    file = write_csr("a.csr", DOCS)
    assert "64 bits" in cli.refused("import", "db.swdb", file, "--first-id", 2**63 - 29)
    assert not Path("db.swdb").exists()


def test_a_file_given_as_the_database_is_left_alone(cli, write_csr):
    content = Path(write_csr("a.csr", DOCS)).read_bytes()
    assert "a.csr" in cli.refused("import", "a.csr", "a.csr")
    assert Path("a.csr").read_bytes() == content


@contextmanager
def ctrl_c(method, event, sent):
    """Sends a signal when the method is first called, or first returns."""

    def watch(frame, seen, _):
        if seen == event and frame.f_code is inspect.unwrap(method).__code__:
            sys.setprofile(None)
            signal.raise_signal(sent)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    sys.setprofile(watch)
    try:
        yield
    finally:
        sys.setprofile(None)
        signal.signal(signal.SIGINT, previous)


@pytest.mark.parametrize(
    ("method", "event", "rows"),
    [("add", "call", 20), ("add", "return", 20), ("optimize", "call", 30)],
)
@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_import_says_what_was_stored(cli, write_csr, method, event, rows, sent):
    command = "import", "db.swdb", write_csr("a.csr", DOCS[:20]), write_csr("b.csr", DOCS[20:])
    with ctrl_c(getattr(swdb.Collection, method), event, sent):
        result = cli.run(*command)
    assert result.status == 130
    assert result.err == (
        f"swdb: interrupted. Stored {rows} records as ids 0 to {rows - 1} ({rows} added) "
        "before the import stopped; run it again to finish\n"
    )
    assert stored(range(rows)) == vectors(DOCS[:rows])
    cli.ok(*command)
    assert stored(range(30)) == vectors(DOCS)


def test_a_terminal_shows_a_bar_with_the_rate_and_time_left(cli, write_csr):
    shown = cli.on_terminal("import", "db.swdb", write_csr("a.csr", DOCS))
    assert all(part in shown for part in ("Storing", "Indexing", "━", "records/s", "0:00:00 left"))


def test_a_log_gets_progress_as_plain_lines(cli, write_csr, monkeypatch):
    monkeypatch.setattr(progress, "SECONDS_PER_LINE", 0)
    log = cli.ok("import", "db.swdb", write_csr("a.csr", DOCS)).err
    assert "\nStoring: 100%, " in log
    assert "\x1b" not in log


def lines(*records):
    return "".join(json.dumps(record) + "\n" for record in records)


def record(id, weight=1.2, **fields):
    return {"id": id, "vector": {"tide": weight}, **fields}


def test_a_broken_line_stops_an_import_that_a_second_run_finishes(cli, monkeypatch):
    monkeypatch.setattr(reading, "CHUNK_ROWS", 4)
    records = [record(f"r{i}", nan=math.nan) for i in range(10)]
    Path("a.jsonl").write_text(lines(*records[:9]) + "{oops\n")
    line = cli.refused("import", "db.swdb", "a.jsonl")
    assert "a.jsonl: line 10: not valid JSON" in line
    assert "Stored 8 records up to a.jsonl, line 8 (8 added) before" in line
    Path("a.jsonl").write_text(lines(*records))
    assert "(2 added, 8 unchanged)" in cli.ok("import", "db.swdb", "a.jsonl").err
    assert stored([x["id"] for x in records])["r9"] == {"tide": 1.2}


def test_an_id_that_a_file_repeats_must_have_the_same_record(cli):
    Path("a.jsonl").write_text(lines(record("a"), record("a"), record("b"), record("a", 2)))
    assert "line 4 differs from an earlier record 'a'" in cli.refused(
        "import", "db.swdb", "a.jsonl"
    )
    assert (
        "(2 added, 1 replaced, 1 unchanged)"
        in cli.ok("import", "db.swdb", "a.jsonl", "--replace").err
    )
    assert stored("ab") == {"a": {"tide": 2}, "b": {"tide": 1.2}}


@pytest.mark.parametrize("rows", [1, 2])
def test_ids_that_repeat_get_the_advice_to_number_the_records(cli, monkeypatch, rows):
    monkeypatch.setattr(reading, "CHUNK_ROWS", rows)
    Path("a.jsonl").write_text(lines(record("a", 1), record("a", 2)))
    line = cli.refused("import", "db.swdb", "a.jsonl")
    assert "the ids repeat; use --id-field NAME" in line
    assert "--replace" not in line
    cli.ok("import", "db.swdb", "a.jsonl", "-c", "numbered", "--id-field", "")
    assert stored([0, 1], "numbered") == {0: {"tide": 1}, 1: {"tide": 2}}


def test_a_record_that_the_database_refuses_is_named_by_its_line(cli):
    Path("a.jsonl").write_text(lines(record("a"), record("b", huge="x" * 2**20)))
    assert "a.jsonl: line 2: record 'b': the metadata" in cli.refused(
        "import", "db.swdb", "a.jsonl"
    )


def test_keys_follow_the_kind_of_the_stored_terms(cli):
    Path("words.jsonl").write_text(lines(record("a")))
    Path("digits.jsonl").write_text(lines({"id": "b", "vector": {"1968": 1}}))
    for file in ("words.jsonl", "digits.jsonl"):
        cli.ok("import", "db.swdb", file)
    assert stored("ab")["b"] == {"1968": 1}
    cli.ok("import", "db.swdb", "digits.jsonl", "-c", "ints")
    assert stored("b", "ints")["b"] == {1968: 1}
    assert "line 1: the term 'tide'" in cli.refused(
        "import", "db.swdb", "words.jsonl", "-c", "ints"
    )


def test_records_without_ids_vectors_or_names_of_their_own_are_not_lost_unseen(cli):
    Path("a.jsonl").write_text(lines({"vector": {"tide": 1.2}}, {"text": "wave"}))
    assert "the 1 record without a vector" in cli.ok("import", "db.swdb", "a.jsonl").err
    assert stored([0, 1]) == {0: {"tide": 1.2}, 1: {}}
    Path("b.jsonl").write_text(lines({"vector": {"moon": 1}}))
    assert "--first-id" in cli.refused("import", "db.swdb", "b.jsonl")
    assert (
        "not used for the 1 record" in cli.ok("import", "x.swdb", "a.jsonl", "--encoder=bm25").err
    )
    for folder in "ab":
        Path(folder).mkdir()
        Path(folder, "x.md").write_text(folder)
    assert "ids of those of a/x.md" in cli.refused(
        "import", "x.swdb", "a/x.md", "b/x.md", "--replace"
    )


def test_standard_input_may_be_a_compressed_matrix(cli):
    with cli.start("import", "db.swdb", "-", stdin=subprocess.PIPE) as process:
        process.communicate(gzip.compress(csr_bytes(DOCS)))
    assert (process.returncode, stored(range(30))) == (0, vectors(DOCS))


@pytest.mark.parametrize(
    ("name", "content"), [("a.md", "The tide."), ("a.jsonl", '{"id": 1, "text": "The tide."}')]
)
def test_text_without_an_encoder_is_refused_before_a_database_is_made(cli, name, content):
    Path("notes").mkdir()
    Path("notes", name).write_text(content)
    for given in ("notes", f"notes/{name}"):
        assert "--encoder bm25" in cli.refused("import", "db.swdb", given)
    assert "name" in cli.refused("import", "db.swdb", "notes", "--encoder", "bm25", "-c", "")
    assert not Path("db.swdb").exists()


def test_a_folder_of_notes_is_searched_by_text_and_kept_up_to_date(cli):
    Path("notes/sea").mkdir(parents=True)
    Path("notes/sea/tide.md").write_text("# Tides\n\nThe moon pulls them.\n\n# Waves\n\nWind.")
    Path("notes/photo.png").write_bytes(b"\x89PNG\r\n\x1a\n" + bytes(99))
    Path("notes/package.json").write_text('{"name": "notes"}')
    command = "import", "notes/db.swdb", "notes"
    assert (
        "Skipped 2 files of other kinds (notes/package.json, notes/photo.png)"
        in cli.ok(*command, "--encoder=bm25").err
    )
    _, hit = cli.ok(
        "search", "notes/db.swdb", "What is pulling a tide?", "--explain"
    ).out.splitlines()
    assert "notes/sea/tide.md#1" in hit
    assert "The moon pulls them." in hit
    assert re.search(r"\tpull [\d.]+, tide [\d.]+$", hit)
    assert "(2 unchanged)" in cli.ok(*command).err
    Path("notes/sea/tide.md").write_text("Only the sun.")
    assert "--replace" in cli.refused(*command)
    assert "has 1 record." in cli.ok(*command, "--replace").err
    Path("queries.txt").write_text("qid\tquery\nq1\tsuns\nq2\tmoon\n")
    run = cli.ok("search", "notes/db.swdb", "--queries", "queries.txt", "--format", "trec").out
    assert re.fullmatch(r"q1 Q0 notes/sea/tide.md#1 1 [\d.]+ swdb\n", run)


def test_a_namesake_of_an_imported_text_is_not_taken_for_a_change(cli):
    for folder in ("sea", "sky"):
        Path(folder).mkdir()
        Path(folder, "a.md").write_text(f"About the {folder}.")
    cli.ok("import", "db.swdb", "sea/a.md", "--encoder", "bm25")
    assert "another file of this name" in cli.refused("import", "db.swdb", "sky/a.md")
