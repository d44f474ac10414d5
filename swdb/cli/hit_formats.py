"""Prints hits as a table, as JSON Lines or as a TREC run."""

from __future__ import annotations

import json
import sys
from collections.abc import Callable, Iterable, Sequence
from datetime import date
from itertools import chain, islice
from typing import Any, Final, NamedTuple

import swdb
from swdb.cli.output import Column, print_table, printable, say
from swdb.errors import brief
from swdb.formats import tags


class Answer(NamedTuple):
    query: int | str
    hits: Sequence[swdb.Hit]
    # These are the terms behind each hit's score, if --explain was given.
    reasons: Sequence[Sequence[swdb.Contribution]] | None


_COLUMNS: Final = (
    Column("query", numeric=True),
    Column("rank", numeric=True),
    Column("id"),
    Column("score", numeric=True),
    Column("text"),
    Column("metadata"),
    Column("why"),
)
# On a terminal, a cell is cut to this many characters, so that ten hits fit on a screen.
_CELL_WIDTH: Final = 160


def _print_table(answers: Iterable[Answer]) -> None:
    if not sys.stdout.isatty():
        # A program that reads the table gets the same columns every time.
        rest = iter(answers)
        first = list(islice(rest, 1))  # A search that is refused prints no heading.
        columns = _COLUMNS if first and first[0].reasons is not None else _COLUMNS[:-1]
        print_table(columns, chain.from_iterable(map(_rows, chain(first, rest))))
        return
    for number, answer in enumerate(answers):
        if number:
            print()
        rows = [row[:4] + [_cut(cell) for cell in row[4:]] for row in _rows(answer)]
        if not rows:
            say(f"Query {answer.query} has no hits.")
            continue
        used = [place for place in range(len(rows[0])) if any(row[place] for row in rows)]
        print_table([_COLUMNS[i] for i in used], [[row[i] for i in used] for row in rows])


def _rows(answer: Answer) -> list[list[str]]:
    query, hits, reasons = answer
    rows = [
        [str(query), str(rank), _id(hit.id), f"{hit.score:#.6g}", hit.text or "", _metadata(hit)]
        for rank, hit in enumerate(hits, 1)
    ]
    for row, parts in zip(rows, reasons or (), strict=False):
        row.append(", ".join(f"{part.term} {part.product:.3g}" for part in parts))
    return rows


def _id(id: int | str) -> str:
    return str(tags.encode(id))


def _metadata(hit: swdb.Hit) -> str:
    if not hit.metadata:
        return ""
    try:
        return json.dumps(hit.metadata, ensure_ascii=False, default=_as_text)
    except ValueError:  # The metadata has an int with more digits than Python will write.
        return json.dumps(tags.encode(hit.metadata), ensure_ascii=False)


def _as_text(value: bytes | date) -> str:
    return value.isoformat() if isinstance(value, date) else repr(value)


def _cut(text: str) -> str:
    return text if len(text) <= _CELL_WIDTH else f"{text[: _CELL_WIDTH - 3]}..."


def _print_jsonl(answers: Iterable[Answer]) -> None:
    for query, hits, reasons in answers:
        listed: list[dict[str, Any]] = [{"id": tags.encode(x.id), "score": x.score} for x in hits]
        for hit, parts in zip(listed, reasons or (), strict=False):
            hit["explain"] = [part._asdict() for part in parts]
        print(json.dumps({"query": query, "hits": listed}))


def _print_trec(answers: Iterable[Answer]) -> None:
    for query, hits, _ in answers:
        for rank, hit in enumerate(hits, 1):
            print(f"{_trec_id(query)} Q0 {_trec_id(hit.id)} {rank} {hit.score} swdb")


def _trec_id(id: int | str) -> str:
    text = _id(id)
    if text.split() != [text] or printable(text) != text:
        raise swdb.InputError(
            f"the id {brief(id)} is empty or has a space or a control character, "
            "which would break a TREC line; use --format jsonl"
        )
    return text


PRINTERS: Final[dict[str, Callable[[Iterable[Answer]], None]]] = {
    "table": _print_table,
    "jsonl": _print_jsonl,
    "trec": _print_trec,
}
