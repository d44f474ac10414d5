"""How a wave segment spends the room that it may take. Pure functions of a few counts."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Final

from swdb.errors import InputError
from swdb.params import BuildParams
from swdb_native.layout import SKETCH_BYTES, SKETCH_TERMS

# Past this, more room buys little speed.
_DEFAULT_BUDGET: Final = 3.0
# With no budget given, lists get at least this many bytes a row, as short rows would leave none.
_DEFAULT_ROOM: Final = 400
# A list's slot in the directory, its first part's descriptor, one bucket and padding.
_LIST_BYTES: Final = 24 + 32 + 32 + 32
_FEWEST_POSTINGS: Final = 2
_MOST_POSTINGS: Final = 32


@dataclass(frozen=True, slots=True)
class Census:
    """What is known of a segment before its index is built."""

    rows: int
    entries: int
    lists: int
    width: int  # The bits of a row number.
    fixed_bytes: int  # Of its rows and its field index.
    entry_bytes: int  # Of an uncompressed term and weight.


@dataclass(frozen=True, slots=True)
class Design:
    depth: int  # The sketches of each row.
    degree: int
    postings: int  # In all lists together, unless `list_size` is given.
    block_size: int
    list_bytes: int  # The room for lists and their summaries.


def design(census: Census, params: BuildParams, budget: float | None) -> Design:
    """The thresholds are where the measured curves of latency against size cross."""
    rows, unit = census.rows, census.entries * census.entry_bytes
    room = ((budget or _DEFAULT_BUDGET) * unit - census.fixed_bytes) / rows
    # A second sketch saves scoring most rows, which is worth more than the last of the summaries.
    depth = 2 if census.entries > 0.8 * SKETCH_TERMS * rows and (room > 400 or not budget) else 1
    room -= SKETCH_BYTES * depth
    if budget is None:
        room = max(room, _DEFAULT_ROOM)
    degree = min(rows - 1, (12 if room > 100 else 6) if params.knn is None else params.knn)
    room -= (degree * census.width + 7) // 8
    spare = room - census.lists * _LIST_BYTES / rows
    if budget is not None and spare < _FEWEST_POSTINGS * posting_bytes(census):
        raise too_small(census, budget, (_FEWEST_POSTINGS * posting_bytes(census) - spare) * rows)

    # Postings raise the recall that can be reached, and summaries the speed at which it is.
    postings = min(7 * max(room, 1) ** 0.19, _MOST_POSTINGS)
    if budget is not None:
        postings = min(postings, max(_FEWEST_POSTINGS, 0.85 * spare / posting_bytes(census)))
    block_size = params.block_size or (1 if room > 380 else 4 if room > 250 else 16)
    return Design(depth, degree, int(postings * rows), block_size, int(room * rows))


def posting_bytes(census: Census) -> float:
    """A posting's row number, and its share of a block's level and start."""
    return census.width / 8 + 1.25


def too_small(census: Census, budget: float, missing: float) -> InputError:
    smallest = math.ceil(100 * (budget + missing / (census.entries * census.entry_bytes))) / 100
    return InputError(
        f"a wave segment of these {census.rows:,} rows cannot meet budget={budget:g}; "
        f"the smallest budget that it can meet is {smallest:g}"
    )
