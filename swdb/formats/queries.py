"""Reads the forms that are particular to queries: plain lines, and Anserini's repeated tokens."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator
from itertools import pairwise
from typing import Final

from swdb.formats.decoding import lines
from swdb.formats.fields import RawRecord
from swdb.formats.streams import Stream

# TREC's web and efficiency tracks write "301:lake in quebec".
_NUMBERED: Final = re.compile(r"\s*([0-9]{1,18})(:\s*|\s+)(\S.*)")


def line_records(stream: Stream) -> Iterator[RawRecord]:
    """Yields a query for each line. Rising numbers at the start of all lines are their ids."""
    filled = [(number, line) for number, line in lines(stream) if line.strip()]
    matches = [x for _, line in filled if (x := _NUMBERED.fullmatch(line))]
    has_ids = len(matches) == len(filled) and (
        all(":" in x[2] for x in matches)
        or (len(matches) > 1 and all(int(a[1]) < int(b[1]) for a, b in pairwise(matches)))
    )
    if has_ids and matches and ":" not in matches[0][2]:
        stream.warn("ids", "the number at the start of each line was taken for the query's id")
    for row, (number, line) in enumerate(filled):
        if "\t" in line.strip():
            raise stream.error(
                f"line {number} has a tab, but most lines do not; "
                "give every query an id and a tab, or none"
            )
        id, text = matches[row].group(1, 3) if has_ids else (None, line)
        yield RawRecord(f"{stream.name}: line", number, id, None, None, text.strip(), len(line))


def with_tokens_counted(stream: Stream, records: Iterator[RawRecord]) -> Iterator[RawRecord]:
    """Turns each text into a vector, in which a token's weight is the number of its repeats."""
    for record in records:
        is_dense_query = record.dense is not None and stream.options.purpose == "queries"
        if record.vector is None and record.text is not None and not is_dense_query:
            if stream.options.purpose == "queries":
                stream.warn(
                    "tokens",
                    "the collection has no encoder, so each text was read as the terms of a "
                    "vector, with a term repeated as often as its weight",
                )
            record = record._replace(vector=dict(Counter(record.text.split())), text=None)
        yield record
