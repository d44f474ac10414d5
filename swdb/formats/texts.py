"""Reads plain text: either lines of `id<TAB>text`, or prose, which it splits into passages."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from typing import Any, Final

from swdb.formats.decoding import lines
from swdb.formats.fields import ID_NAMES, RawRecord
from swdb.formats.streams import Stream

# This is about 200 words, which fits in the window of any model.
PASSAGE_CHARACTERS: Final = 1200

_HEADING: Final = re.compile(r" {0,3}#{1,6}[ \t]+(\S.*)")
_CLOSING: Final = re.compile(r"[ \t]+#+$")
_FENCE: Final = re.compile(r" {0,3}(```|~~~)")
# A long paragraph is cut after a sentence if possible, or else after a line or a word.
_BREAKS: Final = tuple(
    re.compile(f".*{end}", re.DOTALL)
    for end in (r"([.!?]\s|[\u3002\uff01\uff1f\u0964])", r"\n", r"\s")
)


def table_records(stream: Stream) -> Iterator[RawRecord]:
    """Yields a record for each line, except a first line that holds the columns' titles."""
    where, is_first = f"{stream.name}: line", True
    for number, line in lines(stream):
        if not line.strip():
            continue
        id, tab, text = line.partition("\t")
        if id.startswith('"'):  # A spreadsheet may put every cell in quotes.
            id, text = _unquoted(id), _unquoted(text)
        if not tab or len(id.split()) != 1:
            raise stream.error(f"line {number}: expected an id without spaces, a tab and a text")
        if not (is_first and id.strip().lower() in ID_NAMES):
            yield RawRecord(where, number, id.strip(), None, None, text.strip(), len(line))
        is_first = False


def _unquoted(cell: str) -> str:
    is_quoted = len(cell) > 1 and cell[0] == cell[-1] == '"'
    return cell[1:-1].replace('""', '"') if is_quoted else cell


def passage_records(stream: Stream) -> Iterator[RawRecord]:
    where = f"{stream.name}: line"
    for count, (number, heading, text) in enumerate(_passages(_paragraphs(lines(stream))), 1):
        metadata: dict[str, Any] = {"source": stream.label, "passage": count}
        if heading:
            metadata["heading"] = heading
        yield RawRecord(where, number, f"{stream.label}#{count}", None, metadata, text, len(text))


def _paragraphs(numbered: Iterable[tuple[int, str]]) -> Iterator[tuple[int, str | None, str]]:
    """Yields each paragraph's line number, its title if it is a heading, and its text.

    A paragraph of more than `PASSAGE_CHARACTERS` is cut into several.
    """
    first, text, in_code = 0, "", False
    for number, line in numbered:
        in_code ^= bool(_FENCE.match(line))
        heading = None if in_code or len(line) > PASSAGE_CHARACTERS else _HEADING.match(line)
        if text and (heading or not line.strip()):
            yield first, None, text
            text = ""
        if heading:
            yield number, _CLOSING.sub("", heading[1].rstrip()), line.strip()
        elif line.strip():
            first, text, start = (
                first if text else number,
                f"{text}\n{line.rstrip()}" if text else line.rstrip(),
                0,
            )
            while len(text) - start > PASSAGE_CHARACTERS:
                end = _cut(text, start)
                if piece := text[start:end].strip():
                    yield first, None, piece
                first, start = first + text.count("\n", start, end), end
            text = text[start:].lstrip() if start else text
    if text:
        yield first, None, text


def _cut(text: str, start: int) -> int:
    middle, end = start + PASSAGE_CHARACTERS // 2, start + PASSAGE_CHARACTERS
    found = next(filter(None, (pattern.match(text, middle, end) for pattern in _BREAKS)), None)
    return found.end() if found else end


def _passages(paragraphs: Iterable[tuple[int, str | None, str]]) -> Iterator[tuple[int, str, str]]:
    """Joins paragraphs while they fit. A heading starts a passage and stays with its text."""
    first, heading, text, has_body = 0, "", "", False
    for number, title, paragraph in paragraphs:
        room = PASSAGE_CHARACTERS * (1 if has_body else 2)
        if text and ((has_body and title is not None) or len(text) + len(paragraph) > room):
            yield first, heading, text
            text, has_body = "", False
        first, text = (first, f"{text}\n\n{paragraph}") if text else (number, paragraph)
        heading, has_body = (heading, True) if title is None else (title, False)
    if text:
        yield first, heading, text
