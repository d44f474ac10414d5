"""Reads Seismic's binary format.

The file starts with the number of rows as a u32. Each row is a u32 n, then n u32 terms, then n
float32 weights.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from swdb.formats.chunks import CHUNK_ENTRIES, rows_from
from swdb.formats.streams import Stream
from swdb.vectors import MAX_TERMS, Batch, from_entries
from swdb.vectors.batch import offsets
from swdb.vectors.entries import Entries


def batches(stream: Stream, most_rows: int) -> Iterator[Batch]:
    if len(header := stream.read(4)) < 4:
        raise stream.error("the file is cut off inside its count of rows")
    total, first = int.from_bytes(header, "little"), 0
    while first < total:
        terms, weights, lengths = bytearray(), bytearray(), []
        for row in range(first, min(first + most_rows, total)):
            length = stream.read(4)
            if (size := int.from_bytes(length, "little")) > MAX_TERMS:
                raise stream.error(f"row {row}: it states {size:,} terms, which is too many")
            if len(length) + len(data := stream.read(8 * size)) < 4 + 8 * size:
                raise stream.error(f"row {row}: the file is cut off; it states {total:,} rows")
            terms += data[: 4 * size]
            weights += data[4 * size :]
            lengths.append(size)
            if len(terms) >= 4 * CHUNK_ENTRIES:
                break
        columns = np.frombuffer(terms, "<u4"), np.frombuffer(weights, "<f4")
        entries = Entries(offsets(lengths), *columns, distinct=False)
        yield from_entries(entries, rows_from(stream.name, first))
        first += len(lengths)
    if stream.read(1):
        raise stream.error(f"the file goes on after the {total:,} rows that it states")
