"""The arguments that several commands share, and the code that interprets them."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Final

import click

import swdb
from swdb import ledgers
from swdb.errors import brief
from swdb.formats.jsonl import without_repeats

_INT_ID: Final = re.compile("0|-?[1-9][0-9]{0,4000}")

PRECISIONS: Final = click.Choice(["float32", "float16", "int8"])
INDEXES: Final = click.Choice(["wave", "flat"])

database_argument: Final = click.argument("path", metavar="DB", type=click.Path(readable=False))
collection_option: Final = click.option(
    "-c",
    "--collection",
    "name",
    metavar="NAME",
    default="default",
    help="Use this collection instead of the one named 'default'.",
)
where_option: Final = click.option(
    "--where",
    metavar="JSON",
    help='Use only the records that match this filter, such as {"year": {"$gte": 2020}}.',
)
id_option: Final = click.option(
    "--ids",
    "kind",
    type=click.Choice(["int", "str"]),
    help="Choose whether an id such as 7 means an int or a string. "
    "By default, it means whichever is stored.",
)


def size_or_model(text: str) -> int | str:
    """Reads the value of `--dense`."""
    return int(text) if re.fullmatch("[-+]?[0-9]{1,20}", text) else text


def is_bm25(encoder: str | None) -> bool:
    return (encoder or "").lower().partition(":")[0] == "bm25"


def field_options(command: Callable[..., None]) -> Callable[..., None]:
    """Adds the options that say how to read the fields of a file."""
    id_field = click.option(
        "--id-field",
        metavar="NAME",
        help="Take the id from this field or column. With '', the records are numbered instead.",
    )
    text_field = click.option(
        "--text-field",
        "text_fields",
        metavar="NAME",
        multiple=True,
        help="Take the text from this field or column. Repeat the option to join several.",
    )
    encoding = click.option(
        "--encoding",
        metavar="E",
        help="Read files in this character encoding, such as cp1252. The default is UTF-8.",
    )
    return id_field(text_field(encoding(command)))


@contextmanager
def read_collection(path: str, name: str) -> Iterator[swdb.Collection]:
    """Opens an existing collection read-only."""
    with swdb.open(path, readonly=True) as db:
        yield collection_in(db, path, name)


def own_collections(db: swdb.Database) -> list[str]:
    """Returns the names of the user's collections, which leaves out the one that --sync keeps."""
    return [name for name in db if name != ledgers.COLLECTION]


def collection_in(db: swdb.Database, path: str, name: str) -> swdb.Collection:
    if name not in db:
        others = ", ".join(map(brief, own_collections(db)))
        advice = f"use -c with one of: {others}" if others else "the database is empty"
        raise swdb.NotFoundError(f"{path} has no collection {brief(name)}; {advice}")
    return db[name]


@contextmanager
def write_collection(path: str, name: str) -> Iterator[swdb.Collection]:
    """Opens an existing collection for writing. A mistyped path does not create a database."""
    with read_collection(path, name):
        pass
    with swdb.open(path, maintenance="manual") as db:
        yield db[name]


def write_database(path: str) -> swdb.Database:
    """Opens an existing database for writing. A mistyped path does not create one."""
    swdb.open(path, readonly=True).close()
    return swdb.open(path, maintenance="manual")


def parse_where(text: str | None) -> Any:
    return None if text is None else parse_json(text, "--where", '{"year": 2024}')


def parse_json(text: str, label: str, example: str) -> dict[str, Any] | list[Any]:
    """Parses a JSON object or array. `label` names the argument in an error."""
    try:
        value = json.loads(text, object_pairs_hook=without_repeats)
    except RecursionError:
        raise swdb.InputError(f"{label} is nested too deeply") from None
    except ValueError as error:
        problem = f"is not valid JSON ({error})"
    else:
        if isinstance(value, dict | list):
            return value
        problem = f"cannot be {brief(text)}"
    raise swdb.InputError(f"{label} {problem}; write it like '{example}'")


def stored_ids(collection: swdb.Collection, text: str, kind: str | None) -> list[int | str]:
    """Returns the stored ids that an argument can mean. "7" can be the str, the int or both."""
    ids: list[int | str] = [] if kind == "int" else [text]
    if kind != "str" and _INT_ID.fullmatch(text):
        ids.append(int(text))
    return [id for id in ids if id in collection]
