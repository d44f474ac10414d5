"""Builds the compact codes by which a segment's dense vectors are searched."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Final

import numpy as np
from numpy.typing import NDArray

from swdb.segments.segment import Segment
from swdb.storage.arrays import Array, aligned_bytes
from swdb.storage.manifest import Settings
from swdb.system.work import Work, ranges
from swdb_native.dense import codes

_ARRAYS: Final = ("codes", "centre", "lengths")
# The centre is the mean of at least this many vectors. More would hardly shorten the residuals.
_SAMPLE_ROWS: Final = 1024
# One piece of work writes the codes of about this many values, in some tens of milliseconds.
_PIECE_VALUES: Final = 1 << 21


def lengths_of(segment: Segment) -> NDArray[np.float64]:
    """Returns the length of each row's dense vector, or -1 if the row has none."""
    lengths = np.empty(segment.head.rows)
    segment.verify(("rows",))
    codes.write_lengths(segment.address, lengths)
    return lengths


def add_codes(rows: Segment, settings: Settings, work: Work) -> Segment:
    """Returns the segment with codes, or unchanged if none of its rows has a dense vector."""
    if not (size := settings.dense_size):
        return rows
    lengths = lengths_of(rows)
    if not len(holders := np.flatnonzero(lengths >= 0)):
        return rows
    centre = np.zeros(codes.centre_bytes(size), np.uint8)
    sample = holders[:: max(1, len(holders) // _SAMPLE_ROWS)].tolist()
    codes.CodeWriter(rows.address, size, centre).write_centre(_divisor(lengths, settings), sample)
    made = _codes(rows, size, centre, work), centre, lengths
    arrays = dict(zip(_ARRAYS, [Array.of(x.view(np.uint8)) for x in made], strict=True))
    head = replace(rows.head, dense_bytes=4 * size * len(holders))
    return Segment(head, {**rows.arrays, **arrays})


def _divisor(lengths: NDArray[np.float64], settings: Settings) -> float:
    return 0.0 if settings.metric == "cosine" else float(lengths.max()) or 1.0


def _codes(rows: Segment, size: int, centre: NDArray[np.uint8], work: Work) -> NDArray[np.uint8]:
    data = aligned_bytes(codes.codes_bytes(rows.head.rows, size))

    def make_worker() -> Callable[[tuple[int, int]], None]:
        writer = codes.CodeWriter(rows.address, size, centre)
        return lambda piece: writer.write_blocks(*piece, data)

    blocks = _PIECE_VALUES // (codes.CODE_ROWS * size)
    work.share_out(ranges(codes.block_count(rows.head.rows), blocks), make_worker)
    return data


def has_true_codes(segment: Segment, settings: Settings) -> bool:
    """Tells whether a segment with sound rows has the codes that its rows and its centre give."""
    stored = {x: segment.arrays[x].read(np.uint8) for x in _ARRAYS if x in segment.arrays}
    if segment.head.kind == "buffer" or not (size := settings.dense_size):
        return not stored
    if (lengths := lengths_of(segment)).max() < 0:
        return not stored
    return (
        len(stored) == len(_ARRAYS)
        and len(stored["centre"]) == codes.centre_bytes(size)
        and codes.divisor_of(segment.address) == _divisor(lengths, settings)
        and np.array_equal(stored["lengths"], lengths.view(np.uint8))
        and np.array_equal(stored["codes"], _codes(segment, size, stored["centre"], Work()))
    )
