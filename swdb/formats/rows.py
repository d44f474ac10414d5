"""Splits the lines of a table into rows of cells."""

from __future__ import annotations

import csv
from collections import deque
from collections.abc import Iterator
from itertools import islice
from typing import Final

from swdb.formats.decoding import MOST_CHARACTERS, lines
from swdb.formats.shapes import Shape
from swdb.formats.streams import Stream

# A quote that is still open after so many lines that look like rows was only part of a text.
_MOST_ROWS_IN_A_CELL: Final = 100


def rows_of(stream: Stream, shape: Shape) -> Iterator[tuple[int, list[str]]]:
    """Yields the number of each row's first line, and its cells. Some rows may be empty."""
    # The limit is shared by the whole process, so it is only ever raised.
    csv.field_size_limit(max(csv.field_size_limit(), MOST_CHARACTERS))
    numbered = islice(lines(stream), shape.start, None)
    if shape.separator == "\t" and stream.options.format != "csv":
        return _TabbedRows(stream, shape, numbered).rows()
    return _quoted_rows(stream, shape, numbered)


def _quoted_rows(
    stream: Stream, shape: Shape, numbered: Iterator[tuple[int, str]]
) -> Iterator[tuple[int, list[str]]]:
    reader = shape.reader((f"{line}\n" for _, line in numbered), strict=True)
    number = shape.start + 1
    try:
        for row in reader:
            yield number, row
            number = shape.start + reader.line_num + 1
    except csv.Error as error:
        cause = str(error)
        if "end of data" in cause or "field limit" in cause:
            cause = "a quote opens a cell in this row, and no quote closes it"
        elif "expected after" in cause:
            cause = "a quoted cell goes on after its closing quote; double any quote inside a cell"
        raise stream.error(f"line {number}: {cause}") from None


class _TabbedRows:
    """Reads rows whose cells are separated by tabs.

    Spreadsheets and pandas quote such cells as in CSV. Collections such as MS MARCO never do, so
    there a text may start with a quote that is never closed. Each row is therefore read as CSV only
    if a program that writes CSV could have written it.
    """

    def __init__(self, stream: Stream, shape: Shape, numbered: Iterator[tuple[int, str]]) -> None:
        self._stream = stream
        self._shape = shape
        self._numbered = numbered
        self._ahead = deque[tuple[int, str]]()  # These lines were read, but are in no row yet.
        self._tabs = 0
        # Any cell may be in quotes if the file is named as CSV, or if a row's first cell was.
        self._quotes_needlessly = stream.suffix == ".csv"
        self._has_bare_quotes = False  # A line had a quote that no CSV would have.

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        ahead, quote = self._ahead, self._shape.quote
        while found := ahead.popleft() if ahead else next(self._numbered, None):
            number, line = found
            cells = line.split("\t")
            if quote in line:
                is_quoted = any(cell.lstrip(" ").startswith(quote) for cell in cells)
                unquoted = self._as_csv(number, line) if is_quoted else None
                self._has_bare_quotes |= unquoted is None
                cells = unquoted or cells
            self._tabs = self._tabs or (len(cells) - 1 if any(cells) else 0)
            yield number, cells

    def _as_csv(self, number: int, line: str) -> list[str] | None:
        reader = self._shape.reader(self._continued(line), strict=True)
        try:
            cells: list[str] = next(reader)
        except csv.Error:
            return None
        self._quotes_needlessly |= line.startswith(self._shape.quote)
        if reader.line_num == 1:
            is_needed = '""' in line or any(x in cell for cell in cells for x in "\t,;")
            return (
                cells
                if (is_needed and not self._has_bare_quotes) or self._quotes_needlessly
                else None
            )
        following = [self._ahead[i][1] for i in range(reader.line_num - 1)]
        is_doubled = not self._has_bare_quotes and any('""' in x for x in [line, *following])
        if not (self._quotes_needlessly or is_doubled) and all(
            map(self._is_row, [line, *following])
        ):
            self._stream.warn(
                "quotes",
                f"line {number} opens a quote that line {number + len(following)} closes, but each "
                "line was read as a row. If they are one row, "
                "use --format csv or name the file .csv",
            )
            return None
        for _ in following:
            self._ahead.popleft()
        return cells

    def _continued(self, line: str) -> Iterator[str]:
        """Yields a line and those after it, and keeps them in case they are rows of their own."""
        yield f"{line}\n"
        place = rows = 0
        while rows < _MOST_ROWS_IN_A_CELL:
            if place == len(self._ahead):
                if (found := next(self._numbered, None)) is None:
                    return
                self._ahead.append(found)
            text = self._ahead[place][1]
            place, rows = place + 1, rows + self._is_row(text)
            yield f"{text}\n"

    def _is_row(self, line: str) -> bool:
        first, tab, _ = line.partition("\t")
        return bool(tab) and line.count("\t") >= self._tabs and len(first.split()) == 1
