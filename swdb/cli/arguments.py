"""The arguments that commands share: a database, a collection, and JSON."""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Final

import click

import swdb
from swdb.errors import brief

database_argument: Final = click.argument("path", metavar="DB", type=click.Path(readable=False))
collection_option: Final = click.option(
    "-c",
    "--collection",
    "name",
    metavar="NAME",
    default="default",
    help="The collection, if not the one named 'default'.",
)


@contextmanager
def read_collection(path: str, name: str) -> Iterator[swdb.Collection]:
    """An existing collection, opened read-only."""
    with swdb.open(path, readonly=True) as db:
        if name not in db:
            others = ", ".join(map(brief, db.collections()))
            advice = f"use -c with one of: {others}" if others else "the database is empty"
            raise swdb.NotFoundError(f"{path} has no collection {brief(name)}; {advice}")
        yield db[name]


def parse_json(text: str, label: str, example: str) -> dict[str, Any] | list[Any]:
    """A JSON object or array. `label` names the argument in an error."""
    try:
        value = json.loads(text, object_pairs_hook=_without_repeats)
    except RecursionError:
        raise swdb.InputError(f"{label} is nested too deeply") from None
    except ValueError as error:
        problem = f"is not valid JSON ({error})"
    else:
        if isinstance(value, dict | list):
            return value
        problem = f"cannot be {brief(text)}"
    raise swdb.InputError(f"{label} {problem}; write it like '{example}'")


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """`json` would keep the last of a repeated key, and so drop a term or a condition unseen."""
    fields: dict[str, Any] = {}
    for key, value in pairs:
        if key in fields:
            raise ValueError(f"the key {brief(key)} is listed twice")
        fields[key] = value
    return fields
