"""Finds a table's separator, quoting and header from its first lines. Nothing here opens a file."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import Any, Final, NamedTuple

from swdb.formats.options import ReadOptions
from swdb.formats.roles import Roles, is_known, is_standard_id, roles_of, title_among

_USUAL_SEPARATORS: Final = "\t,;|"
_OTHER_SEPARATOR: Final = re.compile(r"""[^\w\n"'.\ufeff-]""")
_SEPARATOR_LINE: Final = re.compile(r'(?i)"?sep=([^"])"?[,;\t]*')
# The header is looked for in so many lines, or in fewer if the file may not be a table at all.
_TITLE_LINES: Final = 40
_DOUBTFUL_TITLE_LINES: Final = 8
_SAMPLE_ROWS: Final = 100
_LONGEST_NAME: Final = 60
# A table with such a line under its header was drawn for people to read, as in Markdown.
_RULE: Final = re.compile(r"[ |:]*--[-: ]*[|+][-|+: ]*\n")
_DIGIT: Final = re.compile("[0-9]")
_CODE: Final = re.compile(r"[^\s0-9]*[0-9]\S*")  # This is a number, or a word with a digit in it.
# This matches "7", "a", "d12" and "doc_a", but not a word, a date, a time or a list's "1.".
_ID: Final = re.compile(r"(?!\d{4}-\d\d-\d\d$|\d+\.\d)(\w|(?=.*[\d_-])\w[\w./#-]*\w)")


class Shape(NamedTuple):
    separator: str
    quote: str = '"'
    escape: str | None = None
    start: int = 0  # So many lines lie above the first row.
    has_header: bool = True
    has_row_names: bool = False  # As R writes a table, the header has no cell for the first column.
    has_distinct_firsts: bool = True  # The first rows have no value twice in the first column.

    def reader(self, lines: Iterator[str], *, strict: bool) -> Any:
        return csv.reader(
            lines,
            delimiter=self.separator,
            quotechar=self.quote,
            escapechar=self.escape,
            skipinitialspace=self.separator != " ",
            strict=strict,
        )


def shape_of(text: str, options: ReadOptions) -> Shape:
    """Returns the most likely shape of a text that is known to be a table."""
    lines = _lines(text)
    first, separators = 0, _USUAL_SEPARATORS
    if stated := _SEPARATOR_LINE.fullmatch(lines[0].rstrip("\n")):
        first, separators = 1, stated[1]
    elif options.format == "tsv":
        separators = "\t"
    else:
        separators += "".join(dict.fromkeys(_OTHER_SEPARATOR.findall("".join(lines[:5]))))[:12]
    shape = _with_known_header(lines, range(first, _TITLE_LINES), separators, options)
    if shape is None:
        usual = separators[: len(_USUAL_SEPARATORS)]
        shape = _without_known_header(lines, first, usual, options)
    if shape.separator not in "\t\\" and '\\"' in text:
        escaped = shape._replace(escape="\\")
        shape = max(shape, escaped, key=lambda x: _fitting(_rows(lines, x, strict=True)))
    header, *rows = _rows(lines, shape) or [[]]
    if rows and shape.has_header and lines[shape.start].startswith('"'):
        is_longer = all(len(row) == len(header) + 1 and row[-1] for row in rows[:-1] or rows)
        shape = shape._replace(has_row_names=is_longer)
    return shape._replace(has_distinct_firsts=len({row[0] for row in rows}) == len(rows))


def is_table(text: str, options: ReadOptions, *, is_named: bool, is_piped: bool) -> bool:
    """Returns whether a text whose name does not tell is a table, and not prose."""
    lines = _lines(text)
    if _SEPARATOR_LINE.fullmatch(lines[0].rstrip("\n")):
        return True
    if any(map(_RULE.fullmatch, lines[: _DOUBTFUL_TITLE_LINES + 1])):
        return False
    if shape := _with_known_header(lines, range(_DOUBTFUL_TITLE_LINES), _USUAL_SEPARATORS, options):
        header, *rows = _rows(lines, shape)
        roles = _roles(header, options)
        if len(header) > 1 and roles.id and (roles.has_content or shape.separator == "\t"):
            return not rows or sum(len(row) >= len(header) for row in rows) >= len(rows) / 2
        if len(header) > 1 and roles.has_content and rows and ", " not in lines[shape.start]:
            return _fitting([header, *rows]) > 0.9 * len(rows)
    filled = [line for line in lines[:_SAMPLE_ROWS] if line.strip()]
    if is_named and _has_ids(list(dict.fromkeys(filled)), is_piped=is_piped):
        return True
    # In prose, a space follows a comma or a semicolon.
    separators = [x for x in ",;|" if filled and x in filled[0] and f"{x} " not in filled[0]]
    return any(_is_regular(_rows(lines, Shape(separator))) for separator in separators)


def _has_ids(lines: list[str], *, is_piped: bool) -> bool:
    """Returns whether most of these distinct lines are an id, a tab and a text.

    A recipe or a timetable has such lines too, but with amounts or single words after the tab.
    """
    ids = set()
    for line in lines:
        first, tab, text = line.partition("\t")
        is_phrase = len(text.split()) > 1 and not text.lstrip()[0].isdigit()
        is_word = len(first.split()) == 1 and (is_piped or is_phrase)
        if tab and (is_word or _ID.fullmatch(first.strip(' "'))):
            ids.add(first.strip(' "'))
    return bool(ids) and "\t" in lines[0] and len(ids) >= 0.8 * len(lines)


def _is_regular(rows: list[list[str]]) -> bool:
    """Lines of verse or of a log may all have a comma too, but they have no column of numbers."""
    if len(rows) < 3 or _fitting(rows) < len(rows) or not all(rows[0][1:]):
        return False
    # Chinese has no space after a comma, even in prose.
    is_wide = len(rows[0]) > 2 and "".join(rows[0]).isascii()
    return is_wide or any(all(map(_CODE.fullmatch, x)) for x in zip(*rows[1:], strict=True))


def has_vectors(text: str, options: ReadOptions) -> bool:
    """Returns whether a table has a column of vectors."""
    (header,) = _rows(_lines(text), shape_of(text, options), 1) or [[]]
    return _roles(header, options).has_vectors


def _lines(text: str) -> list[str]:
    lines = text.lstrip("\ufeff").split("\n", 20 * _SAMPLE_ROWS)
    return [f"{line}\n" for line in lines[: 20 * _SAMPLE_ROWS]]


def _rows(
    lines: list[str], shape: Shape, count: int = _SAMPLE_ROWS, *, strict: bool = False
) -> list[list[str]]:
    """Returns the first rows that are not empty, up to any that cannot be parsed."""
    rows: list[list[str]] = []
    stripped = (
        [x.strip() for x in row]
        for row in shape.reader(islice(lines, shape.start, None), strict=strict)
    )
    with suppress(csv.Error):
        rows.extend(islice(filter(any, stripped), count))
    return rows


def _fitting(rows: list[list[str]]) -> int:
    """Counts the rows that are as wide as the first."""
    return sum(len(row) == len(rows[0]) for row in rows)


def _filled(row: list[str]) -> int:
    return len(row) - row.count("")


def _with_known_header(
    lines: list[str], starts: range, separators: str, options: ReadOptions
) -> Shape | None:
    """Returns the shape whose header has the most names that mean something, if any has one."""
    best, best_rank = None, (0, False)
    for start, line in zip(starts, lines[starts.start :], strict=False):
        present = [x for x in separators if x in line]
        # A tab is seldom anything but a separator, and other marks seldom are beside a usual one.
        likely = ["\t"] if "\t" in present else [x for x in present if x in _USUAL_SEPARATORS]
        is_first = start == starts.start  # A table of one column has no separator.
        for separator in (likely or [*separators[:is_first], *present]) if line.strip() else ():
            quote = "'" if line.lstrip(separator).startswith("'") else '"'
            shape = Shape(separator, quote, start=start)
            (row,) = _rows(lines, shape, 1) or [[]]
            rank = (_known_names(row, options), len(row) > 1)
            if rank[0] and rank > best_rank and _may_be_header(lines, shape, row, rank[0]):
                best, best_rank = shape, rank
    return best


def _roles(header: list[str], options: ReadOptions) -> Roles:
    """A name that is there twice is left for the reader to report."""
    return roles_of(tuple({name.lower(): name for name in header}.values()), options)


def _known_names(row: list[str], options: ReadOptions) -> int:
    if not (names := [cell for cell in row if is_known(cell, options)]):
        return 0
    roles = _roles(names, options)
    return bool(roles.id) + roles.has_content + bool(title_among(names))


def _may_be_header(lines: list[str], shape: Shape, row: list[str], known: int) -> bool:
    """A row with one known name may be a record that happens to have that word in a cell."""
    is_plain = max(map(len, row)) <= _LONGEST_NAME
    if shape.separator not in _USUAL_SEPARATORS and len(row) > 1:
        # The words of a title or of a text must not be taken for a header.
        rows = _rows(lines, shape, 10)
        return known > 1 and _fitting(rows) == len(rows)
    if known > 1:
        rows = _rows(lines, shape, 10)
        return is_plain or 2 * _fitting(rows) > len(rows)
    above = _rows(lines[: shape.start], shape._replace(start=0))
    is_record = bool(_DIGIT.search(row[0])) and not row[0].startswith("Unnamed")
    if shape.separator == "\t" and len(row) == 2 and len(row[1].split()) > 3:
        is_record |= not is_standard_id(row[0])
    return is_plain and not is_record and all(_filled(x) < _filled(row) for x in above)


def _without_known_header(
    lines: list[str], first: int, separators: str, options: ReadOptions
) -> Shape:
    """Takes the separator that gives the most rows of one width. The earliest wins a tie."""

    def regularity(separator: str) -> tuple[int, int]:
        if separator == "\t":  # A stray quote may swallow rows, and a text may hold tabs.
            tabs = [x.count("\t") + 1 for x in lines[first:_SAMPLE_ROWS] if "\t" in x.strip()]
            is_usual = 2 * len(tabs) > sum(bool(x.strip()) for x in lines[first:_SAMPLE_ROWS])
            return _SAMPLE_ROWS if is_usual else max(0, len(tabs) - 1), min(tabs, default=1)
        rows = _rows(lines[:_SAMPLE_ROWS], Shape(separator, start=first))
        widths = Counter(len(row) for row in rows if len(row) > 1).most_common(1)
        return (widths[0][1], widths[0][0]) if widths else (0, 1)

    shape = Shape(max(separators, key=lambda x: regularity(x)[0]), start=first)
    width = regularity(shape.separator)[1]
    named = [x for x in (options.id_field, *options.text_fields) if x]
    if named and all(map(str.isdigit, named)):
        return shape._replace(has_header=False)
    for start, line in enumerate(lines[first:_TITLE_LINES], first):
        cells = [cell.strip() for cell in line.split(shape.separator)]
        if _filled(cells) >= min(2, width) or _ID.fullmatch(cells[0]):
            shape = shape._replace(start=start)
            break
    header, *rows = _rows(lines, shape) or [[""]]
    if shape.separator != "\t":
        return shape._replace(has_header=not _DIGIT.search(header[0]))
    # A line of an id, a tab and a text is a record, unless it is plainly unlike the others.
    is_plain = all(len(cell.split()) <= 3 and not _DIGIT.search(cell) for cell in header)
    is_wide = _filled(header) > 2 and _fitting([header, *rows]) > len(rows)
    is_record = len(header[0].split()) == 1 and len(header[-1].split()) > 1
    has_ids_below = not is_record and all(_DIGIT.search(row[0]) for row in rows)
    return shape._replace(has_header=is_plain and bool(rows) and (is_wide or has_ids_below))
