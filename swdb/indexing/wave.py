"""Builds a wave segment: impact lists, sketches, pruned lists with summaries, and the graph."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Final, Protocol

import numpy as np

from swdb.indexing import budget, pruning
from swdb.indexing.impacts import add_impacts
from swdb.indexing.inversion import Lists, invert
from swdb.indexing.summaries import Parts
from swdb.segments.assembly import Ints
from swdb.segments.segment import Segment
from swdb.segments.steps import pack_step
from swdb.storage.arrays import Array, aligned_bytes
from swdb.storage.manifest import Settings
from swdb.system.work import Work, ranges
from swdb_native.base import memory
from swdb_native.impacts.lists import window_count
from swdb_native.plans.steps import TRAVERSE, Knobs
from swdb_native.wave import graph, sketches

# Each row finds its neighbours with these knobs. They favour a quick build over a true graph, which
# only has to lead to the rows that traversal narrowly missed.
_GRAPH_KNOBS: Final = Knobs(query_cut=3, heap_factor=1.05)
# A higher power makes pruning favour the short lists of rare terms. Traversal needs only one
# posting of a row, which should be a telling one, whereas accumulation needs most of them.
_PART_POWER: Final = 0.35
_IMPACT_POWER: Final = 0.2
# One piece of work finds the neighbours, or writes the sketches, of this many rows.
_GRAPH_PIECE_ROWS: Final = 1024
_SKETCH_PIECE_ROWS: Final = 16_384
# The size of the parts is only predicted, so they aim at this share of their room. A higher share
# wastes less of the budget, but more often makes it necessary to write them again.
_AIM: Final = 0.975
# After an overshoot, the energies fall by this factor and this power of the overshoot. Once they
# are all below the last constant, the summaries are dropped.
_RETRY_FACTOR: Final = 0.95
_RETRY_POWER: Final = 3
_NEGLIGIBLE_ENERGY: Final = 0.01


class Calibration(Protocol):
    """Sample queries that need exact answers, which only a build's unpruned lists can give."""

    def keys(self) -> Ints: ...

    def find_truths(self, segment: Segment, work: Work) -> None: ...


def build_wave(
    rows: Segment, vocabulary: int, settings: Settings, calibration: Calibration, work: Work
) -> Segment:
    """Returns the wave segment. The calibration gets its exact answers on the way."""
    lists, largest = invert(rows, vocabulary, work.stage(0, 0.2)), rows.head.largest
    counts = _count(rows, lists, vocabulary, settings.precision)
    design = budget.design(counts, settings.build, settings.budget)
    kept = pruning.kept_lengths(lists, design.impacts, largest, _IMPACT_POWER)
    if is_pruned := kept.sum() < rows.head.entries:
        needed = np.where(np.isin(lists.keys, calibration.keys()), lists.lengths, 1)
        whole = add_impacts(rows, lists, needed, work.stage(0.2, 0.21), lambda first, end: None)[0]
        calibration.find_truths(whole, work.stage(0.21, 0.22))
        del whole

    if settings.build.list_size is None:
        lengths = pruning.kept_lengths(lists, design.postings, largest, _PART_POWER)
    else:
        lengths = np.minimum(lists.lengths, settings.build.list_size)
    heads = pruning.room_for_heads(lists, lengths)

    def keep_heads(first: int, end: int) -> None:
        """Frees each range of whole lists early, because they dominate a build's memory."""
        pruning.copy_heads(lists, heads, first, end)
        lists.release(first, end)

    segment, spans = add_impacts(rows, lists, kept, work.stage(0.22, 0.27), keep_heads)
    segment = Segment(replace(segment.head, kind="wave"), segment.arrays)
    if not is_pruned:
        calibration.find_truths(segment, work.stage(0.27, 0.28))
    if not design.postings:
        return segment
    segment = _add_sketches(segment, design.sketches_per_row, work.stage(0.28, 0.31))
    parts = Parts(segment, heads, spans, design.block_size)
    room = design.list_bytes - segment.sizes()["impacts"]
    segment = _fit_parts(parts, room, counts, settings, work.stage(0.31, 0.65))
    return _add_graph(segment, design.degree, vocabulary, work.stage(0.65, 1))


def _count(rows: Segment, lists: Lists, vocabulary: int, precision: str) -> budget.Counts:
    windows = int(window_count(rows.head.rows))
    return budget.Counts(
        rows.head.rows,
        rows.head.entries,
        len(lists.keys),
        int(np.minimum(lists.lengths, windows).sum()),
        rows.row_bits,
        sum(rows.sizes().values()),
        entry_bytes=(2 if vocabulary <= 1 << 16 else 4) + np.dtype(precision).itemsize,
    )


def _fit_parts(
    parts: Parts, room: int, counts: budget.Counts, settings: Settings, work: Work
) -> Segment:
    """Writes the parts, and writes them again with less energy if they overshoot the budget."""
    given = settings.build.summary_energy
    energies = parts.fit(_AIM * room, work.stage(0, 0.1)) if given is None else parts.uniform(given)
    segment = parts.build(energies, work.stage(0.1, 1))
    while settings.budget and (taken := _list_bytes(segment)) > room:
        if given is not None or not energies.any():
            raise budget.too_small(counts, settings.budget, taken - room)
        factor = _RETRY_FACTOR * (room / taken) ** _RETRY_POWER
        energies *= factor if energies.max() > _NEGLIGIBLE_ENERGY else 0
        segment = parts.build(energies, work.stage(1, 1))
    return segment


def _list_bytes(segment: Segment) -> int:
    return segment.sizes()["lists"] + segment.sizes()["summaries"]


def _add_sketches(rows: Segment, depth: int, work: Work) -> Segment:
    data = aligned_bytes(sketches.SKETCH_BYTES * depth * rows.head.rows)
    segment = Segment(replace(rows.head, depth=depth), {**rows.arrays, "sketches": Array.of(data)})
    work.share_out(
        ranges(rows.head.rows, _SKETCH_PIECE_ROWS),
        lambda: lambda piece: sketches.write_sketches(segment.address, *piece),
    )
    return segment


def _add_graph(segment: Segment, degree: int, vocabulary: int, work: Work) -> Segment:
    if not degree:
        return segment
    rows = segment.head.rows
    heaviest = np.zeros(rows, np.int64)
    graph.heaviest_terms(segment.address, heaviest)
    # Rows that search the same lists go together, and find them in the cache.
    order = heaviest.argsort(kind="stable")
    neighbours = np.empty(rows * degree, np.uint32)
    step = pack_step(segment, None, TRAVERSE, _GRAPH_KNOBS)

    def make_finder() -> Callable[[tuple[int, int]], None]:
        finder = graph.NeighbourFinder(
            memory.address_of(step), degree, vocabulary, segment.head.signed
        )
        return lambda piece: finder.find(order[slice(*piece)], piece[1] - piece[0], neighbours)

    work.share_out(ranges(rows, _GRAPH_PIECE_ROWS), make_finder)
    packed = np.zeros(graph.size_in_bytes(len(neighbours), segment.row_bits), np.uint8)
    graph.write(neighbours, len(neighbours), segment.row_bits, packed)
    arrays = {**segment.arrays, "graph": Array.of(packed)}
    return Segment(replace(segment.head, degree=degree), arrays)
