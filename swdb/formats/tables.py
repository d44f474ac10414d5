"""Reads CSV and TSV. A table's columns have the same meanings as the fields of a JSON object."""

from __future__ import annotations

import ast
import json
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, Final

from swdb.errors import InputError, brief
from swdb.formats.cells import Column, decimal_mark
from swdb.formats.detection import text_of
from swdb.formats.fields import NUMBERING_ADVICE, RawRecord, RecordMaker
from swdb.formats.jsonl import without_repeats
from swdb.formats.notes import listed
from swdb.formats.options import ReadOptions
from swdb.formats.roles import Roles, check, roles_of, title_among
from swdb.formats.rows import rows_of
from swdb.formats.shapes import Shape, shape_of
from swdb.formats.streams import Stream

# Rows are converted in blocks of this size, and the first block sets the columns' types.
_BLOCK_ROWS: Final = 10_000
_BLOCK_CHARACTERS: Final = 8 << 20
# pandas gives this name to an unnamed column when it reads a table, and may save it so.
_UNNAMED: Final = re.compile(r"(Unnamed: \d+(\.\d+)?)?")
_TOTAL: Final = re.compile(r"(?i)(grand |sub)?(totals?|totale|totaal|sum|summe|gesamt|итого):?")
# Programs write ="007" so that a spreadsheet keeps the zeros.
_TEXT_FORMULA: Final = re.compile(r'\A="([-+0-9][^"]*)"\Z')
_END_OF_FILE: Final = ["\x1a"]  # Windows' `copy` ends the files that it has joined with this.
_SEPARATORS: Final = {"\t": "tabs", ",": "commas", ";": "semicolons", " ": "spaces"}


def records(stream: Stream) -> Iterator[RawRecord]:
    shape = shape_of(text_of(stream.head, stream.options.encoding), stream.options)
    rows = rows_of(stream, shape)
    if (first := next((row for row in rows if any(map(str.strip, row[1]))), None)) is None:
        return
    table = _Table(stream, shape, *first)
    block, size = list[tuple[int, list[str]]](), 0
    for number, row in rows if shape.has_header else chain([first], rows):
        if cells := table.cells(number, row):
            block.append((number, cells))
            size += len("".join(cells))
        if len(block) >= _BLOCK_ROWS or size >= _BLOCK_CHARACTERS:
            yield from table.records(block)
            block, size = [], 0
    yield from table.records(block)


class _Table:
    def __init__(self, stream: Stream, shape: Shape, number: int, first: list[str]) -> None:
        self._stream = stream
        self._shape = shape
        self._header = [cell.strip() for cell in first] if shape.has_header else None
        titles = [""] * shape.has_row_names + (self._header or [""] * len(first))
        is_numbered = any(map(str.isdigit, stream.options.text_fields))
        self._is_paired = stream.options.dense_source == "array"
        self._has_only_ids = self._is_paired and len(first) == 1 and not shape.has_header
        if shape.separator == "\t" and not (shape.has_header or is_numbered or self._has_only_ids):
            titles = ["", ""]  # Everything after the first tab is the text.
        self._names = names = _column_names(titles)
        self._unnamed = {x for x, title in zip(names, titles, strict=True) if x != title}
        options, self._roles = self._options_and_roles(number, titles)
        roles = self._roles
        # Beside a column of ids, an unnamed first column is only pandas' count of the rows.
        self._has_index = shape.has_header and names[0] == "1" and roles.id != "1"
        self._id = names.index(roles.id) if roles.id else None
        self._texts = [names.index(name) for name in roles.texts]
        # The largest collections have just an id and a text, so those take a shorter way.
        self._is_pair = (self._id, self._texts, len(names)) == (0, [1], 2)
        self._joins_rest = (
            shape.separator == "\t" and len(names) <= 2 and self._texts[-1:] == [len(names) - 1]
        )
        self._columns = {
            name: Column(name, shape.separator, partial(stream.warn, "column", subject=name))
            for name in set(names) - roles.names - {title_among(names)}
        }
        self._mark: str | None = None
        self._maker = RecordMaker(stream, self._description(number), options=options)
        self._warn_about_start(number, first, is_guessed=options != stream.options)

    def _warn_about_start(self, number: int, first: list[str], *, is_guessed: bool) -> None:
        stream, shape, names = self._stream, self._shape, self._names
        # A search does not say how it reads its queries, unless there is room for doubt.
        if shape.has_header and is_guessed and stream.options.purpose == "queries":
            stream.warn("start", f"line {number} was taken for a header, and is not searched")
        if not shape.has_header and shape.start:
            stream.warn(
                "start", f"the table starts on line {number}, and what is above is left out"
            )
        if not shape.has_header and len(first) > len(names) and first[-1].strip():
            stream.warn(
                "columns",
                f"line {number} has {len(first)} columns, and all but the first were taken for the "
                "text. To choose among them, give their numbers to --text-field",
            )

    def _description(self, header_line: int) -> str:
        separator = _SEPARATORS.get(self._shape.separator, brief(self._shape.separator))
        table = f"a table separated by {separator}" if len(self._names) > 1 else "one column"
        if self._header is None:
            return f"{table}, whose columns are numbered since it has no header"
        return f"{table}, with its header on line {header_line}" if header_line > 1 else table

    def _options_and_roles(self, number: int, titles: list[str]) -> tuple[ReadOptions, Roles]:
        try:
            options = self._with_defaults(self._stream.options, titles)
            roles = roles_of(self._names, options)
            check(roles, self._names, options, is_first=True, may_be_bare=self._is_paired)
        except InputError as error:
            cause = str(error)
            if self._header is None:
                cause += ". The table has no header, so its columns are named by their numbers"
            elif "--text-field" in cause and self._stream.options.purpose != "queries":
                cause += ", or --format text to read the file as prose"
            raise self._error(number, cause) from None
        return options, roles

    def _with_defaults(self, options: ReadOptions, titles: list[str]) -> ReadOptions:
        """Chooses the id and the text by their positions where the columns' names do not tell."""
        names, has_header = self._names, self._shape.has_header
        roles = roles_of(names, options)
        is_pair = len(names) == 2 and (self._shape.separator == "\t" or not has_header)
        is_free = names[0] not in roles.names and names[0] != title_among(names)
        if options.id_field is None and not roles.id and is_free:
            is_index = _UNNAMED.fullmatch(titles[0]) and (len(names) > 1 or self._has_only_ids)
            # Beside a named text, a column that repeats itself holds labels and not ids.
            is_label = has_header and roles.has_content and not self._shape.has_distinct_firsts
            options = replace(
                options, id_field=names[0] if is_index or (is_pair and not is_label) else None
            )
        if (
            is_pair
            and (titles[0] or not has_header)
            and not (roles.has_content or options.text_fields)
        ):
            options = replace(options, text_fields=(names[names[1] != roles.id],))
        return options

    def cells(self, number: int, row: list[str]) -> list[str] | None:
        """Returns a cell for each column, or None for a row that is not a record."""
        if self._is_pair and len(row) == 2 and row[0].isalnum() and (text := row[1].strip()):
            return None if (cells := [row[0], text]) == self._header else cells
        if not any(map(str.strip, row)) or row == _END_OF_FILE:
            return None
        width = len(self._names)
        if len(row) > width and self._joins_rest:
            row = [*row[: width - 1], "\t".join(row[width - 1 :])]
        cells = list(map(str.strip, row))
        if '="' in "".join(cells):
            cells = [_TEXT_FORMULA.sub(r"\1", cell) for cell in cells]
        if cells == self._header:  # Files that were joined repeat it.
            return None
        if len(cells) != width:
            cells = self._fitted(number, cells)
        if self._texts and not any(map(cells.__getitem__, self._texts)):
            if _TOTAL.fullmatch(next(filter(None, cells))):
                self._stream.warn("row", f"line {number} was left out, as it is a row of totals")
                return None
            if not self._roles.has_vectors:
                self._stream.warn("row", f"line {number} is the first row that has no text", "text")
        if self._id is not None and not cells[self._id]:
            name = brief(self._names[self._id])
            raise self._error(number, f"the id in the column {name} is empty; {NUMBERING_ADVICE}")
        is_guessed = self._header is None and self._stream.options.id_field is None
        if is_guessed and self._id is not None and len(cells[self._id].split()) > 1:
            raise self._error(
                number,
                f"expected an id without spaces, but found {brief(cells[self._id])}; "
                "give the columns' numbers to --id-field and --text-field",
            )
        return cells

    def _fitted(self, number: int, cells: list[str]) -> list[str]:
        """Programs add empty cells at the end of a row, or leave them out."""
        width = len(self._names)
        if any(cells[width:]) or len(cells) <= max(self._texts, default=0):
            cause = "put quotes around a cell that holds the separator or a line break"
            if self._header is None and self._stream.options.purpose != "queries":
                cause += ", or use --format text to read the file as prose"
            raise self._error(
                number,
                f"expected {width} cells for the columns {listed(self._names)}, but found "
                f"{len(cells)} in {brief(cells, 100)}; {cause}",
            )
        if set(self._names[len(cells) :]) - self._unnamed:
            cause = f"line {number} is the first row that has fewer cells than the header"
            self._stream.warn("row", cause, "short")
        return cells[:width] + [""] * (width - len(cells))

    def records(self, block: list[tuple[int, list[str]]]) -> Iterator[RawRecord]:
        if not block:
            return
        if self._is_pair:
            number, row = block[0]
            where = self._maker.record(dict(zip(self._names, row, strict=True)), number, 0).where
            for number, (id, text) in block:
                yield RawRecord(where, number, id, None, None, text, len(text))
            return
        lines, rows = zip(*block, strict=True)
        cells = dict(zip(self._names, zip(*rows, strict=True), strict=True))
        if self._mark is None:
            marks = {decimal_mark(cells[name]) for name in self._columns} - {None}
            self._mark = marks.pop() if len(marks) == 1 else None
        if self._has_index and all(map(str.isdigit, cells["1"])):
            del cells["1"]
        values = {
            name: self._values(name, column, lines)
            for name, column in cells.items()
            if name not in self._unnamed or name in self._roles.names or any(column)
        }
        for number, row, fields in zip(
            lines, rows, zip(*values.values(), strict=True), strict=True
        ):
            size = sum(map(len, row))
            record = self._maker.record(dict(zip(values, fields, strict=True)), number, size)
            if record.metadata and None in record.metadata.values():
                given = {name: x for name, x in record.metadata.items() if x is not None}
                record = record._replace(metadata=given or None)
            yield record

    def _values(self, name: str, cells: Sequence[str], lines: Sequence[int]) -> Sequence[Any]:
        if name in self._columns:
            return self._columns[name].values(cells, lines, self._mark)
        if name == self._roles.id or name in self._roles.texts:
            return cells
        if name in self._roles.names:
            return [_literal(cell) if cell else None for cell in cells]
        return [cell or None for cell in cells]

    def _error(self, number: int, cause: str) -> InputError:
        return self._stream.error(f"line {number}: {cause}")


def _column_names(titles: list[str]) -> tuple[str, ...]:
    """An unnamed column goes by its number, and a repeated name gets the number added."""
    names: dict[str, None] = {}
    for number, title in enumerate(titles, 1):
        name = str(number) if _UNNAMED.fullmatch(title) else title
        while name in names:
            name = f"{name}_{number}"
        names[name] = None
    return tuple(names)


def _literal(cell: str) -> Any:
    """Parses a vector or an object, written in JSON or as pandas writes Python's values."""
    if cell[0] not in "[{":
        return cell
    try:
        try:
            return json.loads(cell, object_pairs_hook=without_repeats)
        except json.JSONDecodeError:
            with warnings.catch_warnings(action="ignore"):
                return ast.literal_eval(cell)
    except (ValueError, TypeError, SyntaxError, MemoryError, RecursionError):
        return cell
