"""Chooses the format in which a stream is read, or decides that it is skipped or refused."""

from __future__ import annotations

import os
import re
from contextlib import suppress
from typing import Final

from swdb.errors import brief
from swdb.formats.detection import OTHER_KINDS, format_of, text_of
from swdb.formats.paths import File
from swdb.formats.shapes import has_vectors
from swdb.formats.streams import Stream

TABLES: Final = ("csv", "tsv")
ENCODER_ADVICE: Final = "to index text, import it into a new collection with --encoder bm25:english"
TOKENS_ADVICE: Final = "or use --format tokens if a text repeats each term by its weight"

_MARKED_UP_SUFFIXES: Final = (".md", ".markdown", ".rst")
# In a folder, other files of text are likely to be code or settings.
_TEXT_SUFFIXES: Final = ("", ".txt", ".text", *_MARKED_UP_SUFFIXES)
_TABLE_SUFFIXES: Final = (*_TEXT_SUFFIXES, ".csv", ".tsv", ".tab", ".psv")
_TEXT_FORMATS: Final = {"text": "plain text", "html": "HTML", "trec": "TREC's text"}
_STANDARD_CONTENT: Final = re.compile(r'(?i)"(text|contents?|vector|indices)"\s*:')
# The folder of a test collection has its queries and judgements beside its documents.
_CORPUS: Final = re.compile(r"(corpus|collection)\.(jsonl|tsv|parquet)")
_BESIDE_CORPUS: Final = re.compile(r"(.*/)(queries[\w.-]*|topics[\w.-]*|qrels[\w.-]*(/[^/]+)?)")


def chosen_format(stream: Stream, file: File) -> str | None:
    """Returns a format or "empty", or None for a file in a folder or archive that is not wanted.

    It raises `InputError` if the user named a file that cannot be imported.
    """
    options, found = stream.options, stream.options.format
    if found in (None, "tokens"):
        is_named, is_piped = stream.is_named, stream.is_named and file.size is None
        found = format_of(stream.head, stream.suffix, options, is_named=is_named, is_piped=is_piped)
    if found == "xml" and file.is_included:
        found = "text"
    takes_text = options.purpose != "queries" and not options.needs_vectors
    if found == "empty" and stream.suffix in _TEXT_SUFFIXES and takes_text:
        return "text"  # Its earlier passages may have to be deleted.
    if not stream.is_named:
        return found if _is_wanted(stream, file, found) else None
    if found in OTHER_KINDS:
        raise stream.error(f"{OTHER_KINDS[found]}. It starts with {brief(stream.head[:40])[1:]}")
    if found == "text" and options.dense_source == "array" and options.format is None:
        if any(len(x.split()) > 1 for x in text_of(stream.head, options.encoding).splitlines()):
            raise stream.error(
                "this looks like prose, whose passages cannot be matched with the rows of a .npy "
                "file; give the records as a table, as JSON, or as an id on each line"
            )
        return "csv"
    if _needs_encoder(stream, found):
        raise stream.error(
            f"this is a table with no column of vectors; {ENCODER_ADVICE}, {TOKENS_ADVICE}"
            if found in TABLES
            else f"this is {_TEXT_FORMATS[found]}; {ENCODER_ADVICE}"
        )
    if found == "text" and options.format is None and (options.id_field or options.text_fields):
        raise stream.error(
            "this looks like prose, which has no fields; use --format csv if it is a table"
        )
    return found


def may_be_incidental(stream: Stream, found: str | None) -> bool:
    """Returns whether a folder's file is of a kind that is often not meant for importing."""
    if found in TABLES:
        return stream.suffix != ".tsv"
    return stream.suffix == ".json" and not _STANDARD_CONTENT.search(text_of(stream.head, None))


def _is_wanted(stream: Stream, file: File, found: str) -> bool:
    suffixes = _TABLE_SUFFIXES if found in TABLES else _TEXT_SUFFIXES
    is_code = found in (*TABLES, "text") and stream.suffix not in suffixes
    if found in OTHER_KINDS or (is_code and not (file.is_included or stream.options.format)):
        return False
    return not (_needs_encoder(stream, found) or _is_beside_corpus(stream))


def _needs_encoder(stream: Stream, found: str) -> bool:
    """Returns whether the file has only text, which the collection cannot turn into vectors."""
    options = stream.options
    if not options.needs_vectors or options.format == "tokens":
        return False
    if found in TABLES:
        return not has_vectors(text_of(stream.head, options.encoding), options)
    return found in _TEXT_FORMATS


def _is_beside_corpus(stream: Stream) -> bool:
    """Returns whether a file holds a test collection's queries or judgements, and says so."""
    may_be = stream.options.purpose != "queries" and stream.suffix not in _MARKED_UP_SUFFIXES
    found = may_be and _BESIDE_CORPUS.fullmatch(stream.name)
    with suppress(OSError):  # An archive has no folder to list.
        if found and any(map(_CORPUS.match, os.listdir(found[1]))):
            stream.warn("corpus", "it was left out, as it has queries or judgements for the corpus")
            return True
    return False
