"""Builds a wave segment: impact lists, sketches, the graph, and parts if it has room."""

from __future__ import annotations

from dataclasses import replace
from typing import Final, Protocol

import numpy as np

from swdb.indexing import budget, pruning
from swdb.indexing.graph import add_graph
from swdb.indexing.impacts import add_impacts
from swdb.indexing.inversion import Lists, invert
from swdb.indexing.summaries import Parts
from swdb.segments.assembly import Ints
from swdb.segments.segment import Segment
from swdb.storage.arrays import Array, aligned_bytes
from swdb.storage.manifest import Settings
from swdb.system.work import Work, ranges
from swdb_native.impacts.lists import window_count
from swdb_native.rows.rows import size_of
from swdb_native.wave import sketches

# A higher power makes pruning favour the short lists of rare terms. Traversal needs only one
# posting of a row, which should be a telling one, whereas accumulation needs most of them.
_PART_POWER: Final = 0.35
_IMPACT_POWER: Final = 0.2
_SAMPLE_ROWS: Final = 4096
# One piece of work writes the sketches of this many rows.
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
    lists, largest = invert(rows, vocabulary, work.stage(0, 0.35)), rows.head.largest
    counts = _count(rows, lists, vocabulary, settings.precision)
    design = budget.design(counts, settings.build, settings.budget)
    kept = pruning.kept_lengths(lists, design.impacts, largest, _IMPACT_POWER)
    if is_pruned := kept.sum() < rows.head.entries:
        needed = np.where(np.isin(lists.keys, calibration.keys()), lists.lengths, 1)
        whole = add_impacts(rows, lists, needed, work.stage(0.35, 0.37), lambda first, end: None)[0]
        calibration.find_truths(whole, work.stage(0.37, 0.39))
        del whole

    heads = pruning.room_for_heads(lists, _part_lengths(lists, design, settings, largest))

    def keep_heads(first: int, end: int) -> None:
        """Frees each range of whole lists early, because they dominate a build's memory."""
        pruning.copy_heads(lists, heads, first, end)
        lists.release(first, end)

    segment, spans = add_impacts(rows, lists, kept, work.stage(0.39, 0.5), keep_heads)
    segment = Segment(
        replace(segment.head, kind="wave", typical_length=_typical_length(rows)), segment.arrays
    )
    if not is_pruned:
        calibration.find_truths(segment, work.stage(0.5, 0.52))
    if design.has_sketches:
        segment = _add_sketches(segment, work.stage(0.52, 0.55))
    graph_start = 0.85 if design.postings else 0.55
    if design.postings:
        parts = Parts(segment, heads, spans, design.block_size)
        room = design.list_bytes - segment.sizes()["impacts"]
        segment = _fit_parts(parts, room, counts, settings, work.stage(0.55, graph_start))
    return add_graph(segment, design.degree, work.stage(graph_start, 1))


def _typical_length(rows: Segment) -> int:
    """Returns the length of the row that holds the median entry, among a sample of the rows."""
    sample = range(0, rows.head.rows, max(1, rows.head.rows // _SAMPLE_ROWS))
    lengths = np.sort([size_of(rows.row_at(row)) for row in sample])
    return int(lengths[lengths.cumsum().searchsorted(lengths.sum() / 2)])


def _part_lengths(lists: Lists, design: budget.Design, settings: Settings, largest: float) -> Ints:
    """Returns how many postings of each list go into parts."""
    if not design.postings:
        return np.zeros_like(lists.keys)
    if settings.build.list_size is None:
        return pruning.kept_lengths(lists, design.postings, largest, _PART_POWER)
    return np.minimum(lists.lengths, settings.build.list_size)


def _count(rows: Segment, lists: Lists, vocabulary: int, precision: str) -> budget.Counts:
    windows = int(window_count(rows.head.rows))
    return budget.Counts(
        rows.head.rows,
        rows.head.entries,
        len(lists.keys),
        int(np.minimum(lists.lengths, windows).sum()),
        rows.row_bits,
        rows.sizes()["rows"] + rows.sizes()["fields"],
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


def _add_sketches(rows: Segment, work: Work) -> Segment:
    data = aligned_bytes(sketches.SKETCH_BYTES * rows.head.rows)
    segment = Segment(
        replace(rows.head, has_sketches=True), {**rows.arrays, "sketches": Array.of(data)}
    )
    work.share_out(
        ranges(rows.head.rows, _SKETCH_PIECE_ROWS),
        lambda: lambda piece: sketches.write_sketches(segment.address, *piece),
    )
    return segment
