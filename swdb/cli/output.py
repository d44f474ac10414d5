"""Prints tables and messages. Stored text is never interpreted as markup or as escape codes."""

import re
import sys
from collections.abc import Iterable, Sequence
from typing import Final, NamedTuple

import click

# This matches control codes, line separators, codes that reorder a line, and surrogates, which
# UTF-8 cannot encode.
_UNSAFE: Final = re.compile("[\0-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


class Column(NamedTuple):
    title: str
    numeric: bool = False


def printable(text: str) -> str:
    """Returns the text on one line, with unsafe characters escaped as Python escapes them."""
    return _UNSAFE.sub(lambda match: ascii(match[0])[1:-1], text)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def shown_size(size: int) -> str:
    for unit, scale in (("GiB", 1 << 30), ("MiB", 1 << 20), ("KiB", 1 << 10)):
        if size >= scale:
            return f"{size / scale:,.1f} {unit}"
    return f"{size} B"


def say(message: str) -> None:
    """Prints one line on standard error."""
    click.echo(printable(message), err=True)


def print_table(columns: Sequence[Column], rows: Iterable[Sequence[str]]) -> None:
    """Prints aligned columns on a terminal. Elsewhere it prints rows with tabs as they arrive."""
    if not sys.stdout.isatty():
        print("\t".join(column.title for column in columns))
        for row in rows:
            print("\t".join(map(printable, row)))
        return

    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for column in columns:
        table.add_column(
            column.title,
            justify="right" if column.numeric else "left",
            no_wrap=column.numeric,
            overflow="fold",
        )
    for row in rows:
        table.add_row(*[Text(printable(cell)) for cell in row])
    Console().print(table)
