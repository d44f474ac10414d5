"""Decides how a wave segment spends its budget. These are pure functions of a few counts."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Final

from swdb.errors import InputError
from swdb.params import BuildParams
from swdb_native.base.chunked import CHUNK_BYTES
from swdb_native.impacts.lists import GROUP_BYTES, GROUP_ROWS, WINDOW_ROWS
from swdb_native.postings.directory import SLOT_BYTES, SLOTS_PER_LIST
from swdb_native.wave.parts import BUCKET_BYTES, DESCRIPTOR_BYTES
from swdb_native.wave.sketches import SKETCH_BYTES, SKETCH_TERMS

# The thresholds here lie where the measured curves of latency against size cross.

# Above this budget, more room buys little speed.
_DEFAULT_BUDGET: Final = 3.0
# Parts need this many bytes per row to beat accumulation. To get them, the impact lists are pruned,
# but not below this share of their size.
_PART_ROOM: Final = 300
_LEAST_IMPACT_SHARE: Final = 0.5
# If no budget is given, parts get at least this many bytes per row, however short the rows are.
_LEAST_PART_ROOM: Final = 150
# With more bytes per row than this, long rows get a second sketch. It saves scoring most rows,
# which is worth more than the summaries that would fit in its place.
_SECOND_SKETCH_ROOM: Final = 500
# Parts get `_POSTINGS_SCALE * bytes ** _POSTINGS_POWER` postings per row, within two limits
# and this share of their room. Postings raise the highest possible recall, while summaries, which
# get the rest of the room, raise the speed.
_POSTINGS_SCALE: Final = 6.5
_POSTINGS_POWER: Final = 0.19
_FEWEST_POSTINGS: Final = 2
_MOST_POSTINGS: Final = 32
_MOST_POSTINGS_SHARE: Final = 0.85
# Each pair is the bytes per row above which parts get a block size. Smaller blocks have sharper
# summaries, but need more of them.
_BLOCK_SIZES: Final = ((250, 1), (140, 4), (-math.inf, 16))
# More neighbours let expansion recover more of the missed rows, and cost room and build time.
_DEGREE: Final = 12

# These are the sizes of things, in bytes.
_DIRECTORY_BYTES: Final = SLOT_BYTES * SLOTS_PER_LIST  # For each list.
_PART_BYTES: Final = DESCRIPTOR_BYTES + 2 * BUCKET_BYTES  # A descriptor, one bucket and padding.
_PIECE_BYTES: Final = 2 * GROUP_BYTES - 2  # An impact list's header and padding, for each window.
_IMPACT_BYTES: Final = GROUP_BYTES / GROUP_ROWS  # For each posting.
_BLOCK_BYTES: Final = 1.25  # A posting's share of its block's level and start.
_GRAPH_PADDING: Final = 16
_IMPACTS_PADDING: Final = 256


@dataclass(frozen=True, slots=True)
class Counts:
    """What is known of a segment before its index is built."""

    rows: int
    entries: int
    lists: int
    pieces: int  # The impact lists can have at most this many pieces.
    row_bits: int
    fixed_bytes: int  # The rows and the field index take this much.
    entry_bytes: int  # An uncompressed term and weight take this much.


@dataclass(frozen=True, slots=True)
class Design:
    """The sizes of a wave segment's structures. With no `postings`, it has only impact lists."""

    impacts: int  # The impact lists keep this many postings in all.
    postings: int = 0  # The parts keep this many, unless `list_size` is given.
    sketches_per_row: int = 0
    degree: int = 0
    block_size: int = 1
    list_bytes: int = 0  # This is the room for impact lists and parts together.


def design(counts: Counts, params: BuildParams, budget: float | None) -> Design:
    """Returns the fastest design within the budget, or raises `InputError` if none fits."""
    rows, whole = counts.rows, impact_bytes(counts, counts.entries)
    total = (budget or _DEFAULT_BUDGET) * counts.entries * counts.entry_bytes - counts.fixed_bytes
    fewest = min(counts.entries, max(counts.lists, _FEWEST_POSTINGS * rows))
    sketches = (
        2 if counts.entries > SKETCH_TERMS * rows and total > _SECOND_SKETCH_ROOM * rows else 1
    )
    degree = min(rows - 1, _DEGREE if params.knn is None else params.knn)
    room = (
        total
        - rows * SKETCH_BYTES * sketches
        - (rows * degree * counts.row_bits + 7) // 8
        - _GRAPH_PADDING
    )
    shaped = any((params.list_size, params.block_size, params.knn))
    if budget is None:
        impacts, room = counts.entries, max(room, whole + _LEAST_PART_ROOM * rows)
    elif room - _PART_ROOM * rows >= _LEAST_IMPACT_SHARE * whole:
        impacts = max(fewest, _impacts_in(counts, room - _PART_ROOM * rows))
    elif shaped or params.summary_energy is not None:
        impacts = fewest
    elif total >= impact_bytes(counts, fewest):
        return Design(max(fewest, _impacts_in(counts, total)))
    else:
        raise too_small(counts, budget, impact_bytes(counts, fewest) - total)

    for_parts = (room - impact_bytes(counts, impacts)) / rows
    spare = for_parts - counts.lists * _PART_BYTES / rows
    postings = min(_POSTINGS_SCALE * max(for_parts, 1) ** _POSTINGS_POWER, _MOST_POSTINGS)
    if budget is not None:
        if (missing := _FEWEST_POSTINGS * _posting_bytes(counts) - spare) > 0:
            raise too_small(counts, budget, missing * rows)
        postings = min(
            postings, max(_FEWEST_POSTINGS, _MOST_POSTINGS_SHARE * spare / _posting_bytes(counts))
        )
    block_size = params.block_size or next(n for least, n in _BLOCK_SIZES if for_parts > least)
    return Design(impacts, int(postings * rows), sketches, degree, block_size, int(room))


def impact_bytes(counts: Counts, impacts: int) -> float:
    """Returns the most bytes that impact lists of so many postings take, with their directory."""
    chunk_ends = 1 + WINDOW_ROWS * _IMPACT_BYTES / CHUNK_BYTES
    overhead = _DIRECTORY_BYTES * counts.lists + _PIECE_BYTES * counts.pieces + _IMPACTS_PADDING
    return (impacts * _IMPACT_BYTES + overhead) * chunk_ends


def _impacts_in(counts: Counts, size: float) -> int:
    empty = impact_bytes(counts, 0)
    return min(counts.entries, int((size - empty) / (impact_bytes(counts, 1) - empty)))


def _posting_bytes(counts: Counts) -> float:
    return counts.row_bits / 8 + _BLOCK_BYTES


def too_small(counts: Counts, budget: float, missing: float) -> InputError:
    smallest = math.ceil(100 * (budget + missing / (counts.entries * counts.entry_bytes))) / 100
    return InputError(
        f"a wave segment of these {counts.rows:,} rows cannot meet budget={budget:g}; "
        f"copy them to a new collection: the smallest budget that it can meet is {smallest:g}"
    )
