"""Reads the formats that hold a whole matrix of vectors, and no text or metadata."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Final

from swdb.extras import importing
from swdb.formats import seismic
from swdb.formats.csr import CsrFile
from swdb.formats.streams import Stream
from swdb.vectors import Batch

MATRICES: Final = ("csr", "npz", "seismic")


def batches(stream: Stream, format: str, most_rows: int) -> Iterator[tuple[Batch, float | None]]:
    """Yields batches of rows, each with the share of the file that is done.

    The share is None if the stream's own position tells it.
    """
    if format == "seismic":
        yield from ((batch, None) for batch in seismic.batches(stream, most_rows))
        return
    with stream.as_file() as path:
        if format == "csr":
            yield from CsrFile(path, stream.name).batches(most_rows)
        else:
            with importing:
                from swdb.formats import npz  # It imports SciPy, which is slow.

            yield from npz.batches(path, stream.name, most_rows)
