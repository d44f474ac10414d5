"""Reads the file that `--queries` names."""

from __future__ import annotations

from dataclasses import replace
from itertools import repeat
from typing import Any

import swdb
from swdb.cli.output import say
from swdb.errors import brief
from swdb.formats.fields import NUMBERING_ADVICE
from swdb.formats.options import ReadOptions
from swdb.formats.reading import FileReader


def read_queries(
    path: str, collection: swdb.Collection, options: ReadOptions, *, needs_distinct_ids: bool
) -> list[tuple[int | str, Any]]:
    """Returns each query's id with its vector, or with its text if it has no vector.

    Every query is read first, so that a broken file fails before any result is printed.
    """
    figures = collection.stats()
    has_encoder = figures["settings"]["encoder"] is not None
    options = replace(options, purpose="queries", format=None if has_encoder else "tokens")
    reader = FileReader([path], options=options)
    reader.term_kind = figures["terms"]["kind"]
    try:
        chunks = list(reader.chunks())
    except swdb.InputError as error:
        if any(note.kind == "tokens" for note in reader.notes.waiting):
            error.add_note("The collection has no encoder, so a query must be a vector")
        raise
    queries, seen = [], set[str]()
    for chunk in chunks:
        vectors = repeat(None) if chunk.vectors is None else chunk.vectors
        found = zip(chunk.ids, vectors, chunk.texts or repeat(None), strict=False)
        for row, (id, vector, text) in enumerate(found):
            # A run prints 7 and "7" alike.
            if needs_distinct_ids and str(id) in seen:
                raise swdb.InputError(
                    f"{chunk._place(row)}: an earlier query has the id {brief(id)} too, and a run "
                    f"can have only one ranking for it; {NUMBERING_ADVICE}"
                )
            seen.add(str(id))
            queries.append((id, text if vector is None else vector))
    for note in reader.notes.drain():
        if note.kind != "layout":
            say(f"{note.message}.")
    return queries
