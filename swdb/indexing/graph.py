"""Builds the graph that links each row of a segment to its nearest neighbours."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Final

import numpy as np

from swdb.segments.segment import Segment
from swdb.storage.arrays import Array
from swdb.system.work import Work, ranges
from swdb_native.wave import graph, neighbours

# One piece of work has this many rows or tickets, and takes some tens of milliseconds.
_PIECE: Final = 8 * neighbours.GROUP_ROWS
# A high degree is shared out among a row's tickets, which bounds the memory for their matches.
_MOST_WITHOUT_SHARING: Final = 16


def add_graph(segment: Segment, degree: int, work: Work) -> Segment:
    if not degree:
        return segment
    rows, address = segment.head.rows, segment.address
    tickets = np.empty(neighbours.TICKETS * rows, np.int64)
    work.stage(0, 0.05).share_out(
        ranges(rows, _PIECE), lambda: lambda x: neighbours.write_tickets(address, *x, tickets)
    )
    tickets.sort()
    wanted = min(degree, max(_MOST_WITHOUT_SHARING, degree // 2))
    matches = np.zeros(len(tickets) * wanted, np.uint32)

    def make_matcher() -> Callable[[tuple[int, int]], None]:
        matcher = neighbours.GroupMatcher(address, wanted)
        return lambda piece: matcher.match(tickets, *piece, matches)

    work.stage(0.1, 0.9).share_out(ranges(len(tickets), _PIECE), make_matcher)
    chosen = np.empty(rows * degree, np.uint32)
    work.stage(0.9, 1).share_out(
        ranges(rows, _PIECE),
        lambda: lambda piece: neighbours.choose(matches, *piece, wanted, degree, chosen),
    )
    packed = np.zeros(graph.size_in_bytes(len(chosen), segment.row_bits), np.uint8)
    graph.write(chosen, len(chosen), segment.row_bits, packed)
    arrays = {**segment.arrays, "graph": Array.of(packed)}
    return Segment(replace(segment.head, degree=degree), arrays)
