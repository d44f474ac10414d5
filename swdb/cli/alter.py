"""`swdb alter`."""

from __future__ import annotations

import time
from typing import Any

import click

import swdb
from swdb.cli.arguments import (
    INDEXES,
    PRECISIONS,
    collection_option,
    database_argument,
    parse_json,
    size_or_model,
    write_collection,
)
from swdb.cli.output import counted, say
from swdb.cli.progress import progress


@click.command()
@database_argument
@collection_option
@click.option("--precision", type=PRECISIONS, help="Store weights in this precision.")
@click.option("--index", type=INDEXES, help="Use this kind of index.")
@click.option(
    "--budget", metavar="X", type=float, help="Limit the index to X times the size of the vectors."
)
@click.option(
    "--build", metavar="JSON", help='Build the index with these parameters, such as {"knn": 20}.'
)
@click.option("--idf/--no-idf", default=None, help="Choose whether queries are weighted by IDF.")
@click.option("--encoder", metavar="E", help="Encode the texts again with this BM25 or model.")
@click.option(
    "--searchable",
    metavar="FIELD",
    multiple=True,
    help="Encode this metadata field together with the text. Repeat the option to give several.",
)
@click.option(
    "--dense",
    metavar="MODEL_OR_SIZE",
    type=size_or_model,
    help="Make dense vectors from the texts with this model, or accept ones of this size.",
)
@click.option(
    "--metric", type=click.Choice(["cosine", "dot"]), help="Compare dense vectors in this way."
)
@click.option(
    "--reset",
    metavar="SETTING",
    multiple=True,
    help="Restore the default of this setting, such as budget. Repeat the option to give several.",
)
def alter(path: str, name: str, reset: tuple[str, ...], **options: Any) -> None:
    """Change a collection's settings, and rebuild it with them.

    Other programs can keep reading and writing. If the command fails or is stopped, no record is
    lost, and the collection has either all the old settings or all the new ones.

    \b
    Examples:
      swdb alter corpus.swdb --precision int8
      swdb alter notes.swdb --encoder bm25:german --searchable title
    """
    started, settings = time.monotonic(), _settings(options, reset)
    with write_collection(path, name) as collection:
        with progress("Rebuilding") as report:
            collection.alter(progress=report, **settings)
        say(f"Altered {counted(len(collection), 'record')} in {time.monotonic() - started:.1f} s.")


def _settings(options: dict[str, Any], reset: tuple[str, ...]) -> dict[str, Any]:
    given = {name: value for name, value in options.items() if value not in (None, ())}
    for name in reset:
        if name not in options:
            raise click.UsageError(f"--reset takes one of: {', '.join(sorted(options))}.")
        if name in given:
            raise click.UsageError(f"Give either --{name} or --reset {name}.")
    if not given and not reset:
        raise click.UsageError("Give a setting to change, such as --precision float16.")
    if "build" in given:
        given["build"] = _build(given["build"])
    return given | dict.fromkeys(reset)


def _build(text: str) -> swdb.BuildParams:
    fields, names = parse_json(text, "--build", '{"knn": 20}'), swdb.BuildParams.__slots__
    if not isinstance(fields, dict) or not fields.keys() <= set(names):
        raise swdb.InputError(f"--build must be an object whose keys are among: {', '.join(names)}")
    return swdb.BuildParams(**fields)
