"""Reads qrels, the files that say how relevant each judged document is to a query."""

from __future__ import annotations

import csv
import json
import re
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any, Final, TypeAlias

from swdb.errors import InputError, brief
from swdb.formats.decoding import lines
from swdb.formats.jsonl import without_repeats
from swdb.formats.notes import Notes
from swdb.formats.options import ReadOptions
from swdb.formats.paths import files_of
from swdb.formats.streams import Stream, streams_of

# For each query's id, this holds the grade of each judged document's id.
Qrels: TypeAlias = dict[str, dict[str, int]]
# A line's number, and its query, document and grade.
_Judgement: TypeAlias = tuple[int, Sequence[Any]]

# These are the names of the three columns, in lower case and without spaces or punctuation.
_NAMES: Final = (
    ("queryid", "qid", "topicid", "topic", "query"),
    ("corpusid", "docid", "docno", "documentid", "passageid", "pid", "document", "doc"),
    ("relevance", "rel", "label", "grade", "score"),
)
_SEPARATORS: Final = "\t;, "
# A spreadsheet may put a title above the header, so the header is sought in this many lines.
_FIRST_LINES: Final = 10
_GRADE: Final = re.compile(r"([+-]?[0-9]{1,9})([.,]0{1,2})?")
_EXPECTED: Final = (
    "expected 'QUERY 0 DOCUMENT GRADE' as in TREC, or a table with the columns query-id, "
    "corpus-id and score as in BEIR"
)


def read_qrels(path: str) -> Qrels:
    """Reads TREC's four columns, a table such as BEIR's, or JSON Lines."""
    files = files_of(path)
    if not (files and files[0].is_named):
        raise InputError(f"{path} is a folder; name one file of qrels, such as test.tsv")
    qrels: Qrels = {}
    for stream in streams_of(files[0], ReadOptions(), Notes()):
        for number, cells in _judgements(stream):
            query, document, grade = (str(x).strip() if x is not None else "" for x in cells)
            if not (query and document):
                raise stream.error(f"line {number}: the id of the query or the document is missing")
            if not (whole := _GRADE.fullmatch(grade)):
                raise stream.error(
                    f"line {number}: the grade {brief(grade)} is not a whole number; {_EXPECTED}"
                )
            if qrels.setdefault(query, {}).setdefault(document, int(whole[1])) != int(whole[1]):
                raise stream.error(
                    f"line {number}: the document {brief(document)} already has another grade for "
                    f"the query {brief(query)}"
                )
    if not qrels:
        raise InputError(f"{path} has no judgements; {_EXPECTED}")
    return qrels


def _judgements(stream: Stream) -> Iterator[_Judgement]:
    rest = (x for x in lines(stream) if x[1].strip(f'{_SEPARATORS}"\x1a') and x[1][:2] != "# ")
    seen: list[tuple[int, str]] = []
    for number, line in rest:
        if not seen and line.lstrip().startswith("{"):
            return _objects(stream, chain([(number, line)], rest))
        for separator in _SEPARATORS:
            if columns := _columns(header := _cells(line, separator)):
                if any(_is_judgement(earlier) for _, earlier in seen):
                    raise stream.error(f"line {number}: the header comes after some judgements")
                return _rows(stream, rest, separator, columns, len(header))
        seen.append((number, line))
        if len(seen) == _FIRST_LINES:
            break
    return _rows_without_header(stream, chain(seen, rest))


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        return line.split()
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:  # A cell is longer than any id can be.
        return []


def _columns(header: Sequence[str]) -> list[int] | None:
    """Returns the positions of the query, the document and the grade, if all three are named."""
    titles = [re.sub(r"[\W_]", "", title.lower()) for title in header]
    found = [[titles.index(name) for name in names if name in titles] for names in _NAMES]
    return [places[0] for places in found] if all(found) else None


def _rows(
    stream: Stream, rest: Iterator[tuple[int, str]], separator: str, columns: list[int], width: int
) -> Iterator[_Judgement]:
    for number, line in rest:
        cells = _cells(line, separator)
        if len(cells) <= max(columns) or any(map(str.strip, cells[width:])):
            raise stream.error(
                f"line {number}: expected {width} cells, as the header has, but found {len(cells)}"
            )
        yield number, [cells[column] for column in columns]


def _bare_cells(line: str) -> list[str]:
    """Splits a line that has no header into three or four cells, or returns nothing."""
    ways = (_cells(line.strip(), separator) for separator in "\t ;,")
    return next((cells for cells in ways if len(cells) in (3, 4)), [])


def _is_judgement(line: str) -> bool:
    return bool((cells := _bare_cells(line)) and _GRADE.fullmatch(cells[-1].strip()))


def _rows_without_header(stream: Stream, rest: Iterator[tuple[int, str]]) -> Iterator[_Judgement]:
    width = 0
    for number, line in rest:
        cells = _bare_cells(line)
        if not cells or len(cells) != (width := width or len(cells)):
            raise stream.error(f"line {number}: {_EXPECTED}, but found {brief(line)}")
        yield number, [cells[0], *cells[-2:]]


def _objects(stream: Stream, rest: Iterator[tuple[int, str]]) -> Iterator[_Judgement]:
    for number, line in rest:
        try:
            fields = json.loads(line, object_pairs_hook=without_repeats)
        except (ValueError, RecursionError) as error:
            raise stream.error(f"line {number}: it is not one JSON object ({error})") from None
        if not (isinstance(fields, dict) and (columns := _columns(list(fields)))):
            raise stream.error(f"line {number}: expected the keys query-id, corpus-id and score")
        cells = [list(fields.values())[column] for column in columns]
        if any(isinstance(id, bool | float | list | dict) for id in cells[:2]):
            raise stream.error(f"line {number}: an id must be a string or a whole number")
        yield number, cells
