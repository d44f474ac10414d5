"""Reads TREC's documents, which are `<DOC>` elements, and its topics, which are `<top>` elements.

These files are SGML and not XML. End tags may be missing, and a text may hold a bare "&" or "<".
"""

from __future__ import annotations

import html
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Final

from swdb.errors import InputError, brief
from swdb.formats.decoding import MOST_CHARACTERS, lines
from swdb.formats.fields import RawRecord, RecordMaker
from swdb.formats.pages import Page
from swdb.formats.streams import Stream

_START: Final = re.compile(r"(?i)<(doc|top|topic)(\s[^<>]*)?>")
_ATTRIBUTE: Final = re.compile(r"""\s([\w-]++)\s*=\s*(?:"([^"]*)"|'([^']*)'|([^\s>]*))""")
_OPENING: Final = re.compile(r"<([A-Za-z][\w.-]*+)(?:\s[^<>]*)?>")
_CLOSING: Final = re.compile(r"</([A-Za-z][\w.-]*+)\s*>")
_MARKUP: Final = re.compile(r"<!--[^<>]*-->|<!\[CDATA\[|\]\]>|</?[A-Za-z][\w.-]*+(\s[^<>\n]*|/)?>")
_REFERENCE: Final = re.compile(r"&#?\w{1,32};")
_OWN_REFERENCES: Final = {"&hyph;": "-", "&blank;": " ", "&AMP;": "&"}
_WEB_PAGE: Final = re.compile(r"(?i)</dochdr>|(?=<html[\s>]|<!doctype html)")
_BLANK_LINES: Final = re.compile(r"\n\s*\n")
# The newspapers and agencies in TREC's collections each have their own names for these parts.
_TITLES: Final = ("title", "headline", "head", "hl", "ttl", "doctitle", "h3")
_TEXTS: Final = ("text", "lp", "leadpara", "summary")
_LABEL: Final = re.compile(r"(?i)(number|topic|description|narrative|summary|domain)\s*:\s*")


def records(stream: Stream) -> Iterator[RawRecord]:
    documents = RecordMaker(stream, "TREC documents")
    topics = RecordMaker(stream, "TREC topics", options=replace(stream.options, purpose="queries"))
    for number, start, body in _elements(stream):
        attributes = {x[0].lower(): _plain("".join(x[1:])) for x in _ATTRIBUTE.findall(start[0])}
        is_document = start[1].lower() == "doc"
        try:
            fields = _document(body, attributes) if is_document else _topic(body, attributes)
        except InputError as error:
            raise stream.error(f"line {number}: {error}") from None
        yield (documents if is_document else topics).record(fields, number, len(body))


def _elements(stream: Stream) -> Iterator[tuple[int, re.Match[str], str]]:
    """Yields the line, the start tag and the content of each document or topic."""
    start, end, first, parts, size = None, _START, 0, list[str](), 0
    for number, line in lines(stream):
        place = 0
        while found := (end if start else _START).search(line, place):
            if start is None:
                _check_outside(stream, number, line[place : found.start()])
                start, first, parts, size = found, number, [], 0
                end = re.compile(rf"(?i)</{found[1]}\s*>|^\s*<{found[1]}>")
            elif "/" in found[0]:
                yield first, start, "\n".join([*parts, line[place : found.start()]])
                start = None
            else:
                raise stream.error(f"line {first}: {start[0]} has no end tag before line {number}")
            place = found.end()
        if start is None:
            _check_outside(stream, number, line[place:])
        elif (size := size + len(line) - place) > MOST_CHARACTERS:
            raise stream.error(f"line {first}: the record has over {MOST_CHARACTERS:,} characters")
        else:
            parts.append(line[place:])
    if start is not None:
        raise stream.error(f"line {first}: the file ends inside this {start[0]}")


def _check_outside(stream: Stream, number: int, text: str) -> None:
    if rest := re.sub(r"<[^<>]*>", "", text).strip(" \t\x1a"):
        cause = f"line {number}: {brief(rest)} is in no <DOC> or <top>, and such text is left out"
        stream.warn("outside", cause)


def _document(body: str, attributes: dict[str, str]) -> dict[str, Any]:
    found = _WEB_PAGE.search(body)
    parts, loose = _parts(body[: found.end()] if found else body)
    fields: dict[str, Any] = attributes | {name: _plain(part) for name, part in parts.items()}
    if not (fields.get("docno") or fields.get("id") or fields.get("docid")):
        raise InputError("this <DOC> has no <DOCNO>")
    # Some collections have a <DOCID> too, but their judgements name the <DOCNO>.
    if "docno" in fields:
        fields |= {f"other_{x}": fields.pop(x) for x in ("id", "docid") if x in fields}
    title = next((fields.pop(name) for name in _TITLES if fields.get(name)), "")
    texts = [fields.pop(name) for name in list(fields) if name in _TEXTS] + [_plain(loose)]
    if found:
        page = Page(body[found.end() :])
        title, texts = title or page.title, [*texts, page.text]
        if header := fields.pop("dochdr", "").split():
            fields.setdefault("url", header[0])
    fields = {name: x for name, x in (fields | {"title": " ".join(title.split())}).items() if x}
    if any(texts) or not fields.keys() & {"body", "content", "contents", "abstract"}:
        fields["text"] = "\n\n".join(filter(None, texts))
    return fields


def _parts(body: str) -> tuple[dict[str, str], str]:
    """Returns the content of the outermost elements by their tags, and the text between them."""
    ends: dict[str, list[re.Match[str]]] = {}
    for end in reversed(list(_CLOSING.finditer(body))):
        ends.setdefault(end[1].lower(), []).append(end)
    parts: dict[str, list[str]] = {}
    loose, place = [], 0
    while start := _OPENING.search(body, place):
        loose.append(body[place : start.start()])
        name, place = start[1].lower(), start.end()
        while (later := ends.get(name)) and later[-1].start() < place:
            later.pop()
        if later and name != "p":
            parts.setdefault(name, []).append(body[place : later[-1].start()])
            place = later[-1].end()
    return {name: "\n\n".join(x) for name, x in parts.items()}, " ".join([*loose, body[place:]])


def _topic(body: str, attributes: dict[str, str]) -> dict[str, Any]:
    """Each part of a topic runs up to the next tag."""
    fields = dict(attributes)
    _, *pieces = _OPENING.split(body)
    for tag, piece in zip(pieces[::2], pieces[1::2], strict=True):
        text, name = " ".join(_plain(piece).split()), tag.lower()
        if text := text[label.end() :] if (label := _LABEL.match(text)) else text:
            fields[name] = f"{fields[name]}\n{text}" if name in fields else text
    # The first topics are numbered "051", and their judgements "51".
    if (number := fields.get("num", "")).isdigit():
        fields["num"] = number.lstrip("0") or "0"
    return fields


def _plain(text: str) -> str:
    text = _MARKUP.sub(" ", text)
    text = _REFERENCE.sub(lambda x: _OWN_REFERENCES.get(x[0]) or html.unescape(x[0]), text)
    return _BLANK_LINES.sub("\n\n", "\n".join(line.strip() for line in text.split("\n"))).strip()
