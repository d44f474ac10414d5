"""How a wave segment spends the room that it may take. Pure functions of a few counts."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Final

from swdb.errors import InputError
from swdb.params import BuildParams
from swdb_native.base.layout import (
    CHUNK_BYTES,
    GROUP_BYTES,
    SKETCH_BYTES,
    SKETCH_TERMS,
    WINDOW_ROWS,
)

# Past this, more room buys little speed.
_DEFAULT_BUDGET: Final = 3.0
# The bytes a row that parts need to beat accumulation, which they take even from the impact lists,
# down to a share of those. Where rows are short, they get the least even past the default budget.
_PART_ROOM: Final = 300
_LEAST_PART_ROOM: Final = 150
_LEAST_IMPACT_SHARE: Final = 0.5
# A list's slot in the directory; and its first part's descriptor, one bucket and padding.
_SLOT_BYTES: Final = 24
_PART_BYTES: Final = 32 + 32 + 32
# A piece of an impact list has a header, and up to six places of padding.
_PIECE_BYTES: Final = 30
_IMPACT_BYTES: Final = GROUP_BYTES / 7
# For each row.
_FEWEST_POSTINGS: Final = 2
_MOST_POSTINGS: Final = 32
_DEGREE: Final = 12


@dataclass(frozen=True, slots=True)
class Census:
    """What is known of a segment before its index is built."""

    rows: int
    entries: int
    lists: int
    pieces: int  # The most that its impact lists can have.
    width: int  # The bits of a row number.
    fixed_bytes: int  # Of its rows and its field index.
    entry_bytes: int  # Of an uncompressed term and weight.


@dataclass(frozen=True, slots=True)
class Design:
    """With no postings, the segment has impact lists alone: no parts, sketches or graph."""

    impacts: int  # The postings of all impact lists.
    postings: int = 0  # Those of all parts, unless `list_size` is given.
    depth: int = 0  # The sketches of each row.
    degree: int = 0
    block_size: int = 1
    list_bytes: int = 0  # The room for impact lists and parts.


def design(census: Census, params: BuildParams, budget: float | None) -> Design:
    """The thresholds are where the measured curves of latency against size cross."""
    rows, whole = census.rows, impact_bytes(census, census.entries)
    total = (budget or _DEFAULT_BUDGET) * census.entries * census.entry_bytes - census.fixed_bytes
    fewest = min(census.entries, max(census.lists, _FEWEST_POSTINGS * rows))
    # A second sketch saves scoring most rows, which is worth more than the last of the summaries.
    depth = 2 if census.entries > SKETCH_TERMS * rows and total > 500 * rows else 1
    degree = min(rows - 1, _DEGREE if params.knn is None else params.knn)
    room = total - rows * SKETCH_BYTES * depth - (rows * degree * census.width + 7) // 8 - 16
    shaped = any((params.list_size, params.block_size, params.knn))
    if budget is None:
        impacts, room = census.entries, max(room, whole + _LEAST_PART_ROOM * rows)
    elif room - _PART_ROOM * rows >= _LEAST_IMPACT_SHARE * whole:
        impacts = max(fewest, _impacts_in(census, room - _PART_ROOM * rows))
    elif shaped or params.summary_energy is not None:
        impacts = fewest
    elif total >= impact_bytes(census, fewest):
        return Design(max(fewest, _impacts_in(census, total)))
    else:
        raise too_small(census, budget, impact_bytes(census, fewest) - total)

    for_parts = (room - impact_bytes(census, impacts)) / rows
    spare = for_parts - census.lists * _PART_BYTES / rows
    # Postings raise the recall that can be reached, and summaries the speed at which it is.
    postings = min(6.5 * max(for_parts, 1) ** 0.19, _MOST_POSTINGS)
    if budget is not None:
        if (missing := _FEWEST_POSTINGS * _posting_bytes(census) - spare) > 0:
            raise too_small(census, budget, missing * rows)
        postings = min(postings, max(_FEWEST_POSTINGS, 0.85 * spare / _posting_bytes(census)))
    block_size = params.block_size or (1 if for_parts > 250 else 4 if for_parts > 140 else 16)
    return Design(impacts, int(postings * rows), depth, degree, block_size, int(room))


def impact_bytes(census: Census, impacts: int) -> float:
    """The most that impact lists of so many postings take, with their directory."""
    chunk_ends = 1 + WINDOW_ROWS * _IMPACT_BYTES / CHUNK_BYTES
    overhead = _SLOT_BYTES * census.lists + _PIECE_BYTES * census.pieces + 256
    return (impacts * _IMPACT_BYTES + overhead) * chunk_ends


def _impacts_in(census: Census, size: float) -> int:
    empty = impact_bytes(census, 0)
    return min(census.entries, int((size - empty) / (impact_bytes(census, 1) - empty)))


def _posting_bytes(census: Census) -> float:
    """A posting's row number, and its share of a block's level and start."""
    return census.width / 8 + 1.25


def too_small(census: Census, budget: float, missing: float) -> InputError:
    smallest = math.ceil(100 * (budget + missing / (census.entries * census.entry_bytes))) / 100
    return InputError(
        f"a wave segment of these {census.rows:,} rows cannot meet budget={budget:g}; "
        f"copy them to a new collection: the smallest budget that it can meet is {smallest:g}"
    )
