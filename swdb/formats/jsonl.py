"""Reads JSON objects that take a line each, span several lines, or are the items of an array."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from itertools import chain, starmap
from typing import Any, Final

from swdb.errors import InputError, brief
from swdb.formats import frames, tags
from swdb.formats.decoding import MOST_CHARACTERS, blocks
from swdb.formats.fields import RawRecord, RecordMaker
from swdb.formats.ids import GuessedIds, Row
from swdb.formats.streams import Stream

# Files that were joined may have a byte-order mark in the middle.
_SPACE: Final = re.compile("[ \t\n\ufeff]*")
# An error this close to the end of the text read so far may only mean that more must be read.
_LONGEST_LITERAL: Final = 16
# An object with more fields than this is probably a vector, whose values have no colons.
_MOST_FIELDS: Final = 24


def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Refuses a repeated key. `json` would keep the last, and silently drop a term or field."""
    fields: dict[str, Any] = {}
    for key, value in pairs:
        if key in fields:
            raise ValueError(f"the key {brief(key)} is listed twice")
        fields[key] = value
    return fields


_FAST: Final = json.JSONDecoder()
_STRICT: Final = json.JSONDecoder(object_pairs_hook=without_repeats)


def records(stream: Stream) -> Iterator[RawRecord]:
    objects = _objects(stream)
    for first in objects:
        fields, line, size = first
        try:
            inner = frames.rows_in(fields, stream.options)
        except InputError:  # Making a record of it gives the same error, with its line.
            inner = None
        if inner is None:  # The objects after a record are records too.
            yield from _records(stream, chain([first], objects), "JSON", "line")
        else:
            rows = ((x, row, size // len(inner)) for row, x in enumerate(inner, 1))
            kind = "JSON that has its records inside one object"
            yield from _records(stream, rows, kind, f"line {line}, record")


def _records(stream: Stream, rows: Iterator[Row], kind: str, unit: str) -> Iterator[RawRecord]:
    guessed = GuessedIds(stream, rows)
    return starmap(RecordMaker(stream, kind, unit, guessed=guessed).record, guessed.rows)


def _objects(stream: Stream) -> Iterator[Row]:
    scanner = _Scanner(stream)
    while first := scanner.peek():
        if first != "[":
            yield scanner.row(may_fill_line=True)
            continue
        scanner.skip()
        while scanner.peek() != "]":
            yield scanner.row()
            if scanner.peek() == ",":
                scanner.skip()
            elif scanner.peek() != "]":
                raise scanner.error("a ',' or the array's ']' must follow each record")
        scanner.skip()


class _Scanner:
    def __init__(self, stream: Stream) -> None:
        import msgspec.json  # It is imported here so that other commands start sooner.

        self._decode = msgspec.json.Decoder().decode
        self._where = f"{stream.name}: line"
        self._notes = stream.notes
        self._blocks = blocks(stream)
        self._text = ""
        self._place = 0
        self._line = 1

    def error(self, cause: str, line: int | None = None) -> InputError:
        return InputError(f"{self._where} {line or self._line}: {cause}")

    def peek(self) -> str:
        """Skips spaces and returns the next character, or "" at the end of the file."""
        while True:
            self._move(_SPACE.match(self._text, self._place).end())  # type: ignore[union-attr]
            if self._place < len(self._text) or not self._read_more():
                return self._text[self._place : self._place + 1]

    def skip(self) -> None:
        self._place += 1

    def _move(self, place: int) -> None:
        # Most records are on one line, and `find` is much faster than `count`.
        if (first := self._text.find("\n", self._place, place)) >= 0:
            self._line += self._text.count("\n", first, place)
        self._place = place

    def _read_more(self) -> bool:
        """Doubles the unparsed text, so that a long record is not parsed many times over."""
        pieces = [self._text[self._place :]]
        size = pending = len(pieces[0])
        if pending > MOST_CHARACTERS:
            raise self.error(f"the record has over {MOST_CHARACTERS:,} characters")
        while size <= 2 * pending and (block := next(self._blocks, "")):
            pieces.append(block)
            size += len(block)
        self._text, self._place = "".join(pieces), 0
        return size > pending

    def row(self, *, may_fill_line: bool = False) -> Row:
        """Parses the object that starts at the character that `peek` returned."""
        if not self._text.startswith("{", self._place):
            rest = self._text[self._place :][:30].partition("\n")[0]
            found = brief(rest) if rest else "the end"
            raise self.error(f"expected a record, which starts with '{{', but found {found}")
        fields, end = (may_fill_line and self._parse_line()) or self._parse(_FAST)
        try:
            is_usual = self._text.count(":", self._place, end) == _colons(fields)
        except RecursionError:
            is_usual = False
        if not is_usual:
            fields, end = self._parse(_STRICT)
        line, size = self._line, end - self._place
        self._move(end)
        if type(fields.get(tags.SETTINGS)) is dict:
            settings = fields.pop(tags.SETTINGS)
            self._notes.settings = self._notes.settings or settings
        return fields, line, size

    def _parse_line(self) -> tuple[Any, int] | None:
        """Parses one line with msgspec, which is much faster than `json`.

        It returns None if that fails. `json` then reads the record, or words the error.
        """
        end = self._text.find("\n", self._place)
        try:
            return None if end < 0 else (self._decode(self._text[self._place : end]), end)
        except (ValueError, RecursionError):
            return None

    def _parse(self, decoder: json.JSONDecoder) -> tuple[Any, int]:
        while True:
            try:
                return decoder.raw_decode(self._text, self._place)
            except json.JSONDecodeError as error:
                is_open = error.msg.startswith("Unterminated")
                is_cut = is_open or error.pos > len(self._text) - _LONGEST_LITERAL
                refusal = self._syntax_error(error, is_cut)
                if not (is_cut and self._read_more()):
                    raise refusal from None
            except RecursionError:
                raise self.error("the record is nested too deeply") from None
            except ValueError as error:
                raise self.error(str(error).partition(";")[0]) from None

    def _syntax_error(self, error: json.JSONDecodeError, is_cut: bool) -> InputError:
        if is_cut and (error.msg.startswith("Unterminated") or not self._text[error.pos :].strip()):
            return self.error("the file ends inside this record")
        lines = self._text.count("\n", self._place, error.pos)
        near = brief(self._text[max(self._place, error.pos - 15) : error.pos + 15])
        start = f", in the record from line {self._line}" if lines else ""
        cause = error.msg.removesuffix(" at").lower()
        return self.error(f"not valid JSON{start}: {cause} near {near}", self._line + lines)


def _colons(value: Any) -> int:
    """Predicts the number of colons in a typical value's JSON, if no key is repeated.

    When the text has exactly that many, the slower parser that finds repeated keys is skipped.
    """
    if type(value) is str:
        return value.count(":")
    if type(value) is not dict:
        return 0
    if len(value) > _MOST_FIELDS:
        return len(value) + (":" in value)
    return len(value) + (":" in value) + sum(map(_colons, value.values()))
