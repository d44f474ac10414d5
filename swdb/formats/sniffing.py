"""Tells prose from the other kinds of text by a file's suffix and its first characters."""

from __future__ import annotations

import re
from typing import Final

from swdb.formats.options import ReadOptions
from swdb.formats.shapes import is_table

_BY_SUFFIX: Final = {
    **dict.fromkeys((".md", ".markdown", ".mdx", ".rst"), "text"),
    **dict.fromkeys((".json", ".jsonl", ".ndjson"), "jsonl"),
    **dict.fromkeys((".html", ".htm", ".xhtml"), "html"),
    **{".csv": "csv", ".psv": "csv", ".tsv": "tsv", ".tab": "tsv"},
}
_PLAIN_SUFFIXES: Final = ("", ".txt", ".text")
_JSON: Final = re.compile(r'(\[\s*)?\{\s*["}]|\[\s*(\]\s*$|"|\[\s*["0-9])')
_JSON_LINE: Final = re.compile(r'[\s\ufeff]*[][{}"].*(?<=[][{}",0-9el])|[-+.,\d\s]+')
_PROLOGUE: Final = r"(?is)(?:\s|<\?xml[^<>]*>|<!--.*?-->)*+"
_HTML: Final = re.compile(rf"{_PROLOGUE}<(!doctype\s+html|html|head|body)[\s>]")
_HTML_FRAGMENT: Final = re.compile(
    r"(?i)<(p|div|h[1-6]|table|ul|ol|article|section|meta|title)[\s>]"
)
_TREC_START: Final = re.compile(
    r"(?i)<doc[\s>][^\0]{0,2000}?<docno>|<top>|<topic\s+number=|<doc\s+id="
)
_XML: Final = re.compile(r"<\?xml\s[^<>]*>\s*(<|$)|<!DOCTYPE\s|<([\w:.-]++)[^<>]*>\s*<[\w!]")
_NUMBER: Final = re.compile(r"[-+]?[0-9.]+([eE][-+]?[0-9]+)?")
_SAMPLE_LINES: Final = 100


def kind_of_text(
    text: str, suffix: str, options: ReadOptions, *, is_named: bool, is_piped: bool
) -> str:
    """Returns a format, "empty", or one of `detection.OTHER_KINDS`."""
    if not (start := text.lstrip("\ufeff \t\n")).strip():
        return "empty"
    lines = [line.rstrip() for line in start.split("\n", _SAMPLE_LINES)[:-1] if line.strip()]
    lines = lines or [start.rstrip()]
    stated, is_query = _BY_SUFFIX.get(suffix), options.purpose == "queries"
    if stated == "text" and not is_query:
        return "text"
    if stated == "jsonl" or (_JSON.match(start) and _is_json(start, lines)):
        return "jsonl"
    if start[0] == "<" and _TREC_START.search(start, 0, 4096) and not _HTML.match(start):
        return "trec"
    if stated == "html" or _HTML.match(start):
        return "html"
    if stated in ("csv", "tsv"):
        return stated
    if _HTML_FRAGMENT.match(start) and suffix in _PLAIN_SUFFIXES:
        return "html" if sum("<" in line for line in lines) > len(lines) / 2 else "text"
    if _XML.match(start) and (suffix in (".xml", ".svg", "") or start.startswith("<?xml")):
        return "xml"
    if is_query and 2 * sum("\t" in line for line in lines) >= len(lines):
        return "tsv"
    if is_table(text, options, is_named=is_named, is_piped=is_piped):
        return "csv"
    return "numbers" if not is_query and _is_numbers(lines) else "text"


def _is_json(text: str, lines: list[str]) -> bool:
    """Prose may start with an example in JSON. A record that is too long to see counts as JSON."""
    if len(lines) == 1 and len(text) > 10_000:
        return True
    return 2 * sum(bool(_JSON_LINE.fullmatch(line)) for line in lines) > len(lines)


def _is_numbers(lines: list[str]) -> bool:
    """Runs, judgements and matrices have the same columns on every line, and most are numbers."""
    width = len(lines[0].split())
    rows = (line.split() for line in lines)
    return (len(lines) > 2 and width > 2) and all(
        len(row) == width and 2 * sum(bool(_NUMBER.fullmatch(x)) for x in row) >= width
        for row in rows
    )
