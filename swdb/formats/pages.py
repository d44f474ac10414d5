"""Reads HTML. A page gives its title, and the text that a browser would show, in passages."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from html.parser import HTMLParser
from typing import Any, Final

from swdb.errors import InputError
from swdb.formats import texts
from swdb.formats.decoding import MOST_CHARACTERS, blocks, looks_like_utf8
from swdb.formats.fields import RawRecord
from swdb.formats.options import is_encoding
from swdb.formats.streams import Stream

_CHARSET: Final = re.compile(
    rb"""(?i)<(?:meta|\?xml)[^<>]{0,200}(?:charset|encoding)\s*=["' ]*([\w-]+)"""
)
# Browsers read a page with one of these labels in a larger character set.
_SUPERSETS: Final = {"iso-8859-1": "cp1252", "latin1": "cp1252", "us-ascii": "cp1252"} | {
    "gb2312": "gb18030",
    "shift_jis": "cp932",
    "euc-kr": "cp949",
}
_UNSEEN: Final = {"script", "style", "template", "noscript", "iframe", "title", "datalist", "desc"}
_EMPTY: Final = {"area", "base", "br", "col", "embed", "hr", "img", "input", "link", "meta"} | {
    *("param", "source", "track", "wbr")
}
_HEADINGS: Final = {"h1", "h2", "h3", "h4", "h5", "h6"}
_BLOCKS: Final = _HEADINGS | {
    *("address", "article", "aside", "blockquote", "body", "center", "details", "div", "dl"),
    *("fieldset", "figure", "footer", "form", "header", "hr", "main", "nav", "ol", "p", "pre"),
    *("section", "table", "ul"),
}
_LINES: Final = {
    "br",
    "caption",
    "dd",
    "dt",
    "figcaption",
    "legend",
    "li",
    "option",
    "summary",
    "tr",
}
_SPACED: Final = {"td", "th", "button", "label", "img", "input", "text"}
# An element's end tag may be left out. Each of these start tags ends the elements listed for it.
_ENDS: Final = {
    **dict.fromkeys(_BLOCKS, ("p",)),
    **dict.fromkeys(("td", "th"), ("p", "td", "th")),
    **dict.fromkeys(("dd", "dt"), ("p", "dd", "dt")),
    **{"li": ("p", "li"), "tr": ("p", "td", "th", "tr"), "option": ("option",)},
}
_HIDING_STYLE: Final = re.compile(r"(?i)display\s*:\s*none|visibility\s*:\s*hidden")
_TAG_START: Final = re.compile("<[A-Za-z/!?]")
_SPACE: Final = re.compile(r"[ \t\n\r\f]+")


@dataclass(slots=True)
class _Line:
    """A line of visible text, and the lines of the file that it came from."""

    first: int
    last: int
    pieces: list[str]
    is_heading: bool = False
    is_preformatted: bool = False

    @property
    def text(self) -> str:
        text = "".join(self.pieces)
        return text.rstrip() if self.is_preformatted else _SPACE.sub(" ", text).strip()


def records(stream: Stream) -> Iterator[RawRecord]:
    source, size = [], 0
    for block in blocks(_in_declared_encoding(stream)):
        source.append(block)
        if (size := size + len(block)) > MOST_CHARACTERS:
            raise stream.error(f"the page has over {MOST_CHARACTERS:,} characters")
    try:
        page = Page("".join(source))
    except InputError as error:
        raise stream.error(str(error)) from None
    lines = page.lines or ([_Line(1, 1, [page.title])] if page.title else [])
    if not lines:
        stream.warn("page", "the page has no visible text")
    headings = {number for number, line in enumerate(lines) if line.is_heading}
    found = texts.passages(enumerate(line.text for line in lines), True, headings)
    for count, (first, last, heading, text) in enumerate(found, 1):
        passage = texts.Passage(lines[first].first, lines[last].last, heading, text)
        yield texts.passage_record(stream, count, passage, page.title)


def _in_declared_encoding(stream: Stream) -> Stream:
    """A page that was saved again as UTF-8 often still declares its old encoding."""
    found = _CHARSET.search(stream.head, 0, 4096)
    if not found or stream.options.encoding or looks_like_utf8(stream.head):
        return stream
    name = _SUPERSETS.get(label := found[1].decode().lower(), label)
    if name.startswith("utf") or not is_encoding(name):
        return stream
    return stream._replace(options=replace(stream.options, encoding=name))


class Page(HTMLParser):
    """Holds a page's `title`, and its visible `lines` with an empty one between paragraphs."""

    def __init__(self, source: str) -> None:
        super().__init__()
        self.lines: list[_Line] = []
        self._title: list[str] = []
        self._open: list[tuple[str, bool]] = []  # Each open element's tag, and whether it hides.
        self._counts = Counter[str]()
        self._breaks = 0  # So many line breaks are due before the next text.
        # A browser drops a tag that the file ends in. Older Pythons take quadratic time over many.
        unfinished = _TAG_START.search(source, source.rfind(">") + 1)
        try:
            self.feed(source[: unfinished.start()] if unfinished else source)
            self.close()
        except ValueError:  # Python refuses to read an int of thousands of digits.
            raise InputError("the page has a character reference that is far too long") from None
        self.title = " ".join("".join(self._title).split())

    @property
    def text(self) -> str:
        return "\n".join(line.text for line in self.lines)

    def parse_marked_section(self, i: int, report: Any = 1) -> int:
        """A browser takes `<![...>` for a comment, where older Pythons may fail an assertion."""
        return self.parse_bogus_comment(i)

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        while self._open and self._open[-1][0] in _ENDS.get(tag, ()):
            self._close()
        if tag == "body" and self._counts["title"]:
            self.handle_endtag("title")
        given = dict(attrs)
        # A script usually reveals a body that starts out hidden.
        is_styled = tag not in ("html", "body") and _HIDING_STYLE.search(given.get("style") or "")
        hides = self._is_hidden or tag in _UNSEEN or "hidden" in given or bool(is_styled)
        if not hides:
            self._separate(tag)
        if tag not in _EMPTY:
            self._open.append((tag, hides))
            self._counts[tag] += 1

    def handle_endtag(self, tag: str) -> None:
        while self._counts[tag] and self._close() != tag:
            pass

    def handle_data(self, data: str) -> None:
        if self._counts["title"] and not self._counts["svg"] and not self.lines:
            self._title.append(data)
        if self._is_hidden:
            return
        line = self.getpos()[0]
        if not self._counts["pre"]:
            self._add(data, line)
            return
        for offset, piece in enumerate(data.split("\n")):
            self._breaks = min(2, self._breaks + (offset > 0))
            self._add(piece, line + offset)

    @property
    def _is_hidden(self) -> bool:
        return bool(self._open) and self._open[-1][1]

    def _close(self) -> str:
        tag, hides = self._open.pop()
        self._counts[tag] -= 1
        if not hides:
            self._separate(tag)
        return tag

    def _separate(self, tag: str) -> None:
        if tag == "br":
            self._breaks = min(2, self._breaks + 1)
        elif tag in _BLOCKS or tag in _LINES:
            self._breaks = max(self._breaks, 2 if tag in _BLOCKS else 1)
        elif tag in _SPACED and self.lines:
            self.lines[-1].pieces.append(" ")

    def _add(self, data: str, line: int) -> None:
        is_preformatted = self._counts["pre"] > 0
        if self._breaks or not self.lines:
            if not (data if is_preformatted else data.strip()):
                return
            if self._breaks > 1 and self.lines:
                self.lines.append(_Line(line, line, []))
            first = line + data.count("\n", 0, len(data) - len(data.lstrip()))
            is_heading = any(self._counts[tag] for tag in _HEADINGS)
            self.lines.append(_Line(first, first, [], is_heading, is_preformatted))
            self._breaks = 0
        self.lines[-1].pieces.append(data)
        if data.strip():
            self.lines[-1].last = line + data.rstrip().count("\n")
