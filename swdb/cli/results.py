"""Prints hits as a table, as JSON Lines or as a TREC run."""

from __future__ import annotations

import json
import sys
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime
from itertools import chain, islice
from typing import Final, TypeAlias

import swdb
from swdb.cli.output import Column, print_table, printable, say
from swdb.errors import brief

# A query's id, and its hits.
Answer: TypeAlias = "tuple[int | str, Sequence[swdb.Hit]]"

_COLUMNS: Final = (
    Column("query", numeric=True),
    Column("rank", numeric=True),
    Column("id"),
    Column("score", numeric=True),
    Column("text"),
    Column("metadata"),
)
# On a terminal, a cell is cut to this many characters, so that ten hits fit on a screen.
_CELL_WIDTH: Final = 160


def _print_table(answers: Iterable[Answer]) -> None:
    if not sys.stdout.isatty():
        # A program that reads the table gets the same columns every time.
        lines = chain.from_iterable(map(_rows, answers))
        first = list(islice(lines, 1))  # A search that is refused prints no heading.
        print_table(_COLUMNS, chain(first, lines))
        return
    for number, answer in enumerate(answers):
        if number:
            print()
        rows = [row[:4] + [_cut(cell) for cell in row[4:]] for row in _rows(answer)]
        if not rows:
            say(f"Query {answer[0]} has no hits.")
            continue
        used = [place for place in range(len(_COLUMNS)) if any(row[place] for row in rows)]
        print_table([_COLUMNS[i] for i in used], [[row[i] for i in used] for row in rows])


def _rows(answer: Answer) -> list[list[str]]:
    query, hits = answer
    return [
        [str(query), str(rank), str(hit.id), f"{hit.score:#.6g}", hit.text or "", _metadata(hit)]
        for rank, hit in enumerate(hits, 1)
    ]


def _metadata(hit: swdb.Hit) -> str:
    return json.dumps(hit.metadata, ensure_ascii=False, default=_spelled) if hit.metadata else ""


def _spelled(value: bytes | datetime) -> str:
    return value.isoformat() if isinstance(value, datetime) else repr(value)


def _cut(text: str) -> str:
    return text if len(text) <= _CELL_WIDTH else f"{text[: _CELL_WIDTH - 3]}..."


def _print_jsonl(answers: Iterable[Answer]) -> None:
    for query, hits in answers:
        print(json.dumps({"query": query, "hits": [{"id": h.id, "score": h.score} for h in hits]}))


def _print_trec(answers: Iterable[Answer]) -> None:
    for query, hits in answers:
        for rank, hit in enumerate(hits, 1):
            print(f"{_trec_id(query)} Q0 {_trec_id(hit.id)} {rank} {hit.score} swdb")


def _trec_id(id: int | str) -> int | str:
    if isinstance(id, str) and (id.split() != [id] or printable(id) != id):
        raise swdb.InputError(
            f"the id {brief(id)} is empty or has a space or a control character, "
            "which would break a TREC line; use --format jsonl"
        )
    return id


PRINTERS: Final[dict[str, Callable[[Iterable[Answer]], None]]] = {
    "table": _print_table,
    "jsonl": _print_jsonl,
    "trec": _print_trec,
}
