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
from swdb_native.wave.sketches import SKETCH_BYTES

# The thresholds here lie where the measured curves of latency against size cross.

# If `BuildParams` asks for parts and no budget is given, the segment is built for this one.
_BUDGET_WITH_PARTS: Final = 3.0
# If parts are asked for, the impact lists are pruned to give them this many bytes per row, but not
# below this share of their size while parts can still get the last number of bytes. Without such
# lists, a search for a recall must score every row until the collection is tuned.
_PART_ROOM: Final = 300
_LEAST_IMPACT_SHARE: Final = 0.5
_LEAST_PART_ROOM: Final = 150
# If they are not asked for, parts are built only with this many bytes per row, beyond the whole
# impact lists. With less, traversal is slower than accumulation.
_WINNING_PART_ROOM: Final = 600
# Sketches and the graph are built if they leave room for this share of the impact lists.
_IMPACT_SHARE_WITH_GRAPH: Final = 0.3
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
    """The sizes of a wave segment's structures. With no `postings`, it has no parts."""

    impacts: int  # The impact lists keep this many postings in all.
    has_sketches: bool = False
    degree: int = 0
    postings: int = 0  # The parts keep this many, unless `list_size` is given.
    block_size: int = 1
    list_bytes: int = 0  # This is the room for impact lists and parts together.


def design(counts: Counts, params: BuildParams, budget: float | None) -> Design:
    """Returns the fastest design within the budget, or raises `InputError` if none fits."""
    rows, whole = counts.rows, impact_bytes(counts, counts.entries)
    total = (
        budget or _BUDGET_WITH_PARTS
    ) * counts.entries * counts.entry_bytes - counts.fixed_bytes
    degree = min(rows - 1, _DEGREE if params.knn is None else params.knn)
    room = total - rows * SKETCH_BYTES - (rows * degree * counts.row_bits + 7) // 8 - _GRAPH_PADDING
    shaped = any((params.list_size, params.block_size, params.summary_energy is not None))
    if shaped or (budget and room - whole >= _WINNING_PART_ROOM * rows):
        return _with_parts(counts, params, budget, degree, room)
    if budget is None:
        return Design(counts.entries, True, degree)
    fewest = _fewest_postings(counts)
    least = impact_bytes(counts, fewest)
    if room >= (least if params.knn else max(least, _IMPACT_SHARE_WITH_GRAPH * whole)):
        return Design(max(fewest, _impacts_in(counts, room)), True, degree)
    if params.knn or total < least:
        raise too_small(counts, budget, least - (room if params.knn else total))
    return Design(max(fewest, _impacts_in(counts, total)))


def _fewest_postings(counts: Counts) -> int:
    return min(counts.entries, max(counts.lists, _FEWEST_POSTINGS * counts.rows))


def _with_parts(
    counts: Counts, params: BuildParams, budget: float | None, degree: int, room: float
) -> Design:
    """`room` is the number of bytes for impact lists and parts together."""
    rows, whole = counts.rows, impact_bytes(counts, counts.entries)
    impacts = _fewest_postings(counts)
    if budget is None:
        impacts, room = counts.entries, max(room, whole + _LEAST_PART_ROOM * rows)
    else:
        least = min(_LEAST_IMPACT_SHARE * whole, room - _LEAST_PART_ROOM * rows)
        if least >= _IMPACT_SHARE_WITH_GRAPH * whole:
            impacts = max(impacts, _impacts_in(counts, max(least, room - _PART_ROOM * rows)))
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
    return Design(impacts, True, degree, int(postings * rows), block_size, int(room))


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
