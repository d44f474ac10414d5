"""Splits plain text into passages."""

from __future__ import annotations

import os
import re
from collections.abc import Container, Iterable, Iterator
from typing import Any, Final, NamedTuple

from swdb.formats.decoding import lines
from swdb.formats.fields import RawRecord
from swdb.formats.streams import Stream

# This is about 200 words, which fits in the window of any model.
PASSAGE_CHARACTERS: Final = 1200

# Only a long run of blank lines can bring a passage to this limit.
_PASSAGE_LINES: Final = 4 * PASSAGE_CHARACTERS

# Any other file is taken for code, in which "# " starts a comment and not a heading.
_PROSE_SUFFIXES: Final = ("", ".txt", ".text", ".md", ".markdown", ".mdx", ".qmd", ".rmd", ".rst")
_CODE_NAMES: Final = re.compile(
    r"(?i)(gnu)?makefile|(docker|container|gem|rake)file|cmakelists.txt"
)
_HEADING: Final = re.compile(r" {0,3}#{1,6}[ \t]+(\S.*)")
_CLOSING: Final = re.compile(r"[ \t]+#+$")
_FENCE: Final = re.compile(r" {0,3}(```|~~~)")
_BLANK: Final = re.compile(r"\s*")
# A long paragraph is cut after a sentence if it is prose, or else after a line or a word.
_BREAKS: Final = tuple(
    re.compile(f".*{end}", re.DOTALL)
    for end in (r"([.!?]\s|[\u3002\uff01\uff1f\u0964])", r"\n", r"\s")
)


class _Place(NamedTuple):
    line: int
    column: int = 0

    def after(self, text: str) -> _Place:
        if breaks := text.count("\n"):
            return _Place(self.line + breaks, len(text) - text.rfind("\n") - 1)
        return _Place(self.line, self.column + len(text))


class _Span(NamedTuple):
    """A paragraph or a passage."""

    start: _Place
    end: _Place
    size: int  # This leaves out the spaces at the ends of lines, and any extra blank lines.
    heading: str | None = None


class Passage(NamedTuple):
    line: int
    last_line: int
    heading: str | None
    text: str


def passage_records(stream: Stream) -> Iterator[RawRecord]:
    """Yields a record for each passage, whose text is exactly as the file has it."""
    is_prose = stream.suffix in _PROSE_SUFFIXES and not (
        stream.head.startswith(b"#!") or _CODE_NAMES.fullmatch(os.path.basename(stream.label))
    )
    for count, passage in enumerate(passages(lines(stream), is_prose), 1):
        yield passage_record(stream, count, passage)


def passage_record(stream: Stream, count: int, passage: Passage, title: str = "") -> RawRecord:
    line, last_line, heading, text = passage
    metadata: dict[str, Any] = {"source": stream.label, "passage": count}
    metadata |= {"line": line, "last_line": last_line}
    metadata |= {name: x for name, x in (("heading", heading), ("title", title)) if x}
    where = f"{stream.name}: line"
    return RawRecord(where, line, f"{stream.label}#{count}", None, metadata, text, len(text))


def passages(
    numbered: Iterable[tuple[int, str]], is_prose: bool, headings: Container[int] | None = None
) -> Iterator[Passage]:
    """Cuts lines into passages. `headings` has the numbers of headings that are not Markdown's."""
    kept = _KeptLines()
    for span in _passages(_paragraphs(kept.passing(numbered), is_prose, headings)):
        yield Passage(span.start.line, span.end.line, span.heading, kept.take(span))


def is_earlier_form(stored: tuple[Any, ...], read: tuple[Any, ...]) -> bool:
    """Returns whether a stored record is a passage just read, as swdb's first release stored it.

    That release gave a passage no lines, and changed its white space.
    """
    (*_, old_metadata, old_text), (*_, metadata, text) = stored, read
    if not (old_text and text and metadata and {"passage", "last_line"} <= metadata.keys()):
        return False
    without_lines = {key: metadata[key] for key in metadata.keys() - {"line", "last_line"}}
    return old_metadata == without_lines and "".join(old_text.split()) == "".join(text.split())


class _KeptLines:
    """Holds the lines that have been read until their passage is complete."""

    def __init__(self) -> None:
        self._lines: dict[int, str] = {}

    def passing(self, numbered: Iterable[tuple[int, str]]) -> Iterator[tuple[int, str]]:
        for number, line in numbered:
            if line:
                self._lines[number] = line
            yield number, line

    def take(self, span: _Span) -> str:
        """Returns the span's text, widened to whole lines where only spaces are missing."""
        (first, start), (last, end) = span.start, span.end
        taken = [self._lines.get(number, "") for number in range(first, last + 1)]
        self._lines = {number: line for number, line in self._lines.items() if number >= last}
        start = 0 if _BLANK.fullmatch(taken[0], 0, start) else start
        end = len(taken[-1]) if _BLANK.fullmatch(taken[-1], end) else end
        if first == last:
            return taken[0][start:end]
        return "\n".join([taken[0][start:], *taken[1:-1], taken[-1][:end]])


def _paragraphs(
    numbered: Iterable[tuple[int, str]], is_prose: bool, headings: Container[int] | None
) -> Iterator[_Span]:
    """Yields headings and paragraphs. A paragraph that is too long is cut into several."""
    place, text, is_fenced = _Place(0), "", False
    for number, whole in numbered:
        line, heading = whole.rstrip(), None
        if headings is not None:
            heading = line if number in headings and len(line) <= PASSAGE_CHARACTERS else None
        elif is_prose:
            is_fenced ^= bool(_FENCE.match(line))
            found = None if is_fenced or len(whole) > PASSAGE_CHARACTERS else _HEADING.match(line)
            heading = _CLOSING.sub("", found[1]) if found else None
        if text and (heading is not None or not line):
            yield _Span(place, place.after(text), len(text))
            text = ""
        if heading is not None:
            yield _Span(_Place(number), _Place(number, len(line)), len(line.lstrip()), heading)
        elif line:
            place, text = (place, f"{text}\n{line}") if text else (_Place(number), line)
            start = 0
            while len(text) - start > PASSAGE_CHARACTERS:
                part = text[start : _cut(text, start, is_prose)]
                if piece := part.strip():
                    first = place.after(part[: part.index(piece[0])])
                    yield _Span(first, first.after(piece), len(piece))
                place, start = place.after(part), start + len(part)
            if start:
                rest = text[start:].lstrip()
                place, text = place.after(text[start : -len(rest)]), rest
    if text:
        yield _Span(place, place.after(text), len(text))


def _cut(text: str, start: int, is_prose: bool) -> int:
    middle, end = start + PASSAGE_CHARACTERS // 2, start + PASSAGE_CHARACTERS
    breaks = _BREAKS if is_prose else _BREAKS[1:]
    found = next(filter(None, (pattern.match(text, middle, end) for pattern in breaks)), None)
    return found.end() if found else end


def _passages(paragraphs: Iterable[_Span]) -> Iterator[_Span]:
    """Joins paragraphs while they fit. A heading starts a passage and stays with its text."""
    passage, heading, has_body = None, None, False
    for start, end, size, title in paragraphs:
        room = PASSAGE_CHARACTERS * (1 if has_body else 2)
        if passage and (
            (has_body and title is not None)
            or passage.size + size > room
            or end.line - passage.start.line > _PASSAGE_LINES
        ):
            yield passage
            passage = None
        if passage:
            start, size = passage.start, passage.size + len("\n\n") + size
        heading, has_body = (heading, True) if title is None else (title, False)
        passage = _Span(start, end, size, heading)
    if passage:
        yield passage
