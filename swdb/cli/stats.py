"""`swdb stats`."""

import json
from collections.abc import Mapping
from typing import Any

import click

from swdb.cli.arguments import collection_option, database_argument, read_collection
from swdb.cli.output import Column, print_table, printable, shown_size


@click.command()
@database_argument
@collection_option
@click.option("--json", "as_json", is_flag=True, help="Print all the statistics as JSON.")
def stats(path: str, name: str, as_json: bool) -> None:
    """Show a collection's counts, settings and size.

    \b
    Example:
      swdb stats corpus.swdb --json
    """
    with read_collection(path, name) as collection:
        figures = collection.stats()
    if as_json:
        print(json.dumps(figures, indent=2))
        return
    _print_overview(figures)
    print()
    _print_bytes(figures["bytes"])
    if figures["segments"]:
        print()
        _print_segments(figures["segments"])


def _print_overview(figures: Mapping[str, Any]) -> None:
    terms = figures["terms"]
    lines = {
        "records": f"{figures['records']:,}",
        "deleted": f"{figures['deleted']:,}",
        "terms": f"{terms['count']:,}" + (f" ({terms['kind']})" if terms["kind"] else ""),
    }
    for setting, value in figures["settings"].items():
        if isinstance(value, dict):
            value = {key: item for key, item in value.items() if item is not None} or None
        if value not in (None, []):
            lines[setting] = value if isinstance(value, str) else json.dumps(value)
    for label, value in lines.items():
        print(printable(f"{label:<10} {value}"))


def _print_bytes(sizes: Mapping[str, int]) -> None:
    total = sum(sizes.values())
    largest_first = sorted(sizes.items(), key=lambda entry: -entry[1])
    print_table(
        [Column("structure"), Column("size", numeric=True), Column("share", numeric=True)],
        [
            [structure, shown_size(size), f"{size / max(total, 1):.1%}"]
            for structure, size in [*largest_first, ("total", total)]
        ],
    )


def _print_segments(segments: list[Mapping[str, Any]]) -> None:
    print_table(
        [
            Column("segment"),
            *[Column(title, numeric=True) for title in ("rows", "deleted", "size")],
            Column("search"),
        ],
        [
            [s["kind"], f"{s['rows']:,}", f"{s['deleted']:,}", shown_size(s["bytes"]), _methods(s)]
            for s in segments
        ],
    )


def _methods(segment: Mapping[str, Any]) -> str:
    """Lists the search methods of a segment, each with the highest recall that uses it."""
    if "methods" not in segment:
        return "exact"
    highest = {method: recall for recall, method in segment["methods"].items()}
    listed = ", ".join(f"{method} at {recall}" for method, recall in highest.items())
    return listed + (" (tuned)" if segment["tuned"] else "")
