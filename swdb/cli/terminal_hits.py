"""Prints hits for a person to read, each with its source and a snippet of its text."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Final

from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

import swdb
from swdb.cli.arguments import is_bm25
from swdb.cli.hit_formats import Answer, id_text, metadata_text, reasons_text
from swdb.cli.output import printable, say
from swdb.cli.snippets import TermsOf, snippet, words_of
from swdb.formats import tags

_INDENT: Final = " " * 4
_SNIPPET_LINES: Final = 2
# Wrapping a line between words wastes about this many columns.
_WASTED_COLUMNS: Final = 10
_MARK: Final = "bold yellow"
# A word such as "the" is left unmarked if it adds less than this share of what the best term adds.
_LEAST_SHARE: Final = 0.05
_PASSAGE_FIELDS: Final = ("source", "passage", "line", "last_line")
_TITLE_FIELDS: Final = ("title", "heading")


def print_hits(answers: Iterable[Answer], collection: swdb.Collection, *, explain: bool) -> None:
    """Prints answers that have their reasons, from which it learns which words to mark."""
    console = Console(soft_wrap=True)
    has_stems = is_bm25(collection.settings["encoder"])
    for number, answer in enumerate(answers):
        if answer.id is not None:
            text = f": {answer.query}" if isinstance(answer.query, str) else ""
            heading = Text(printable(f"Query {answer.id}{text}"), "underline")
            console.print(Text("\n" * bool(number)) + heading)
        if not answer.hits:
            say("There are no hits.")
        scores = [f"{hit.score:#.4g}".rstrip(".") for hit in answer.hits]
        widths = len(str(answer.first_rank + len(scores) - 1)), max(map(len, scores), default=0)
        shown = zip(answer.hits, scores, answer.reasons or (), strict=True)
        for rank, (hit, score, parts) in enumerate(shown, answer.first_rank):
            weights: dict[Any, float] = {part.term: abs(part.product) for part in parts}
            least = _LEAST_SHARE * max(weights.values(), default=0)
            weights = {term: weight for term, weight in weights.items() if weight >= least}
            terms_of: TermsOf = collection.encode if has_stems else _as_spelled
            if not has_stems:
                weights = _by_spelling(weights, answer.query)
            start = f"{rank:>{widths[0]}}. {score:>{widths[1]}}  "
            lines = list(_lines(console, start, hit, weights, terms_of))
            if explain and parts:
                lines += _wrapped(console, Text(printable(f"why: {reasons_text(parts)}"), "dim"))
            console.print(Text("\n").join(lines))


def _as_spelled(words: list[str]) -> list[dict[str, float]]:
    """A model is too slow to encode each word, and would add terms that the word does not spell."""
    return [{word.casefold(): 1.0} for word in words]


def _by_spelling(weights: Mapping[Any, float], query: Any) -> dict[str, float]:
    """Returns the weights of the words that the terms spell, and of the query's own words."""
    # A word of the query that is not a term was split into pieces, so it is probably a rare one.
    words = words_of(query.casefold()) if isinstance(query, str) else []
    spelled = dict.fromkeys(words, max(weights.values(), default=1.0))
    # Some tokenizers put one of these two characters at the start of a word.
    return spelled | {
        term.lstrip("\u2581\u0120").casefold(): weight
        for term, weight in weights.items()
        if isinstance(term, str)
    }


def _lines(
    console: Console, start: str, hit: swdb.Hit, weights: Mapping[Any, float], terms_of: TermsOf
) -> Iterator[Text]:
    def marked(text: str, columns: int) -> tuple[Text, int]:
        sample = text[:columns]  # A Chinese character, for one, takes two columns.
        size = columns * len(sample) // max(1, len(sample), cell_len(sample))
        found = snippet(text, weights, terms_of, size)
        return _highlighted(found.text, found.marks), found.line

    room = console.width - len(_INDENT)
    text, line = marked(hit.text or "", _SNIPPET_LINES * room - _WASTED_COLUMNS)
    place, fields = _place(hit, line)
    # The place is never cut or broken, so that it can be copied or clicked.
    first = Text.assemble((start, "dim"), (printable(place), "cyan"))
    title = next((x for x in _TITLE_FIELDS if isinstance(fields.get(x), str)), None)
    if title and (columns := console.width - first.cell_len - 2) >= 2 * _WASTED_COLUMNS:
        first += Text("  ") + marked(fields.pop(title), columns)[0]
    yield first
    if text:
        yield from _wrapped(console, text)
    if fields:
        rest = Text(printable(metadata_text(fields)[: 2 * room]), "dim")
        rest.truncate(room, overflow="ellipsis")
        yield Text(_INDENT) + rest


def _place(hit: swdb.Hit, line: int) -> tuple[str, dict[str, Any]]:
    """Returns a passage's file and line, or any other record's id, and the rest of its metadata."""
    fields = {key: value for key, value in (hit.metadata or {}).items() if value != ""}
    source, passage, first, last = map(fields.get, _PASSAGE_FIELDS)
    if type(source) is not str or hit.id != f"{source}#{tags.encode(passage)}":
        return id_text(hit.id), fields
    rest = {key: value for key, value in fields.items() if key not in _PASSAGE_FIELDS}
    if type(first) is not int:
        return id_text(hit.id), rest
    # The text of an HTML page has other lines than its file, so only its first line is known.
    has_same_lines = last == first + (hit.text or "").count("\n")
    return f"{source}:{id_text(first + line * has_same_lines)}", rest


def _highlighted(text: str, marks: list[tuple[int, int]]) -> Text:
    shown, done = Text(), 0
    for start, end in marks:
        shown.append(printable(text[done:start])).append(printable(text[start:end]), _MARK)
        done = end
    return shown.append(printable(text[done:]))


def _wrapped(console: Console, text: Text) -> list[Text]:
    lines = text.wrap(console, max(1, console.width - len(_INDENT)), overflow="fold")
    return [Text(_INDENT) + line for line in lines]
