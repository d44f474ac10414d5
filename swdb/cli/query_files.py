"""Reads the file that `--queries` names."""

from __future__ import annotations

from dataclasses import replace
from itertools import repeat

import swdb
from swdb.cli.hit_formats import Query
from swdb.cli.output import say
from swdb.errors import brief
from swdb.formats.fields import NUMBERING_ADVICE
from swdb.formats.options import ReadOptions
from swdb.formats.reading import FileReader


def read_queries(
    path: str, collection: swdb.Collection, options: ReadOptions, *, needs_distinct_ids: bool
) -> list[Query]:
    """Returns the queries. The text of one is used only if it has no sparse vector.

    Every query is read first, so that a broken file fails before any result is printed.
    """
    figures = collection.stats()
    has_encoder = figures["settings"]["encoder"] is not None
    dense = figures["settings"]["dense"]
    format = None if has_encoder or isinstance(dense, str) else "tokens"
    options = replace(options, purpose="queries", format=format, dense=dense is not None)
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
        texts, dense_vectors = chunk.texts or repeat(None), chunk.dense or repeat(None)
        found = zip(chunk.ids, vectors, texts, dense_vectors, strict=False)
        for row, (id, vector, text, dense) in enumerate(found):
            # A run prints 7 and "7" alike.
            if needs_distinct_ids and str(id) in seen:
                raise swdb.InputError(
                    f"{chunk._place(row)}: an earlier query has the id {brief(id)} too, and a run "
                    f"can have only one ranking for it; {NUMBERING_ADVICE}"
                )
            seen.add(str(id))
            if dense is not None and not has_encoder:
                text = None  # Nothing is left for a text to give.
            queries.append(Query(id, text if vector is None else vector, dense))
    for note in reader.notes.drain():
        if note.kind != "layout":
            say(f"{note.message}.")
    return queries
