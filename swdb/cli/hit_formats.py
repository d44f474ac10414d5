"""Prints hits for a program to read: as a table with tabs, as JSON Lines or as a TREC run."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from datetime import date
from itertools import chain, islice
from typing import Any, Final, NamedTuple

import swdb
from swdb.cli.output import Column, print_table, printable
from swdb.errors import brief
from swdb.formats import tags


class Query(NamedTuple):
    id: int | str | None  # A query that was typed as an argument has no id.
    query: Any  # This is a sparse vector or a text, or None if there is only a dense vector.
    dense: Any = None


class Answer(NamedTuple):
    id: int | str | None
    query: Any
    hits: Sequence[swdb.Hit]
    # These are the terms behind each hit's score, if they are needed.
    reasons: Sequence[Sequence[swdb.Contribution]] | None
    first_rank: int = 1

    @property
    def name(self) -> int | str:
        return 0 if self.id is None else self.id


_COLUMNS: Final = tuple(map(Column, ("query", "rank", "id", "score", "text", "metadata", "why")))


def _print_table(answers: Iterable[Answer]) -> None:
    rest = iter(answers)
    first = list(islice(rest, 1))  # A search that is refused prints no heading.
    columns = _COLUMNS if first and first[0].reasons is not None else _COLUMNS[:-1]
    print_table(columns, chain.from_iterable(map(_rows, chain(first, rest))))


def _rows(answer: Answer) -> Iterator[list[str]]:
    for place, hit in enumerate(answer.hits):
        rank = answer.first_rank + place
        row = [str(answer.name), str(rank), id_text(hit.id), f"{hit.score:#.6g}", hit.text or ""]
        row.append(metadata_text(hit.metadata) if hit.metadata else "")
        yield row if answer.reasons is None else [*row, reasons_text(answer.reasons[place])]


def id_text(id: int | str) -> str:
    return str(tags.encode(id))


def reasons_text(parts: Sequence[swdb.Contribution]) -> str:
    return ", ".join(f"{part.term} {part.product:.3g}" for part in parts)


def metadata_text(metadata: Mapping[str, Any]) -> str:
    try:
        return json.dumps(metadata, ensure_ascii=False, default=_as_text)
    except ValueError:  # The metadata has an int with more digits than Python will write.
        return json.dumps(tags.encode(metadata), ensure_ascii=False)


def _as_text(value: bytes | date) -> str:
    return value.isoformat() if isinstance(value, date) else repr(value)


def _print_jsonl(answers: Iterable[Answer]) -> None:
    for answer in answers:
        hits = answer.hits
        listed: list[dict[str, Any]] = [{"id": tags.encode(x.id), "score": x.score} for x in hits]
        for hit, parts in zip(listed, answer.reasons or (), strict=False):
            hit["explain"] = [part._asdict() for part in parts]
        print(json.dumps({"query": answer.name, "hits": listed}))


def _print_trec(answers: Iterable[Answer]) -> None:
    for answer in answers:
        for rank, hit in enumerate(answer.hits, answer.first_rank):
            print(f"{_trec_id(answer.name)} Q0 {_trec_id(hit.id)} {rank} {hit.score} swdb")


def _trec_id(id: int | str) -> str:
    text = id_text(id)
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
