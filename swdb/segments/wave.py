"""Builds a wave segment: sketches, pruned lists in blocks with summaries, and the graph."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from swdb.params import BuildParams
from swdb.segments.assembly import Ints, Pieces
from swdb.segments.lists import count_postings, make_directory, row_ranges
from swdb.segments.segment import Segment
from swdb.segments.steps import Knobs, pack_step
from swdb.segments.work import Work, ranges
from swdb.storage.arrays import Array, aligned_bytes
from swdb.vectors.batch import offsets
from swdb_native import graph, inversion, layout, memory, parts, sketches

# The defaults. More postings raise the recall that lists can reach; more energy makes summaries
# choose blocks better. Both cost room and time in proportion.
POSTINGS_PER_ROW = 24
_BLOCK_SIZE = 1
_SUMMARY_ENERGY = 0.4
_KNN = 16
_SHORTEST_LIST: Final = 64
PART_POSTINGS = layout.PART_POSTINGS

GRAPH_KNOBS = Knobs(query_cut=3, heap_factor=0.8, list_factor=0.0, sketch_factor=0.0)
_PIECE_POSTINGS: Final = 1 << 16
_PIECE_ROWS: Final = 1024

# A part's descriptor, as `swdb_native.layout` gives it.
_PART: Final = np.dtype(
    {
        "names": ["offset", "size", "blocks", "buckets", "top", "mean", "pruned", "last"],
        "formats": ["i8", "u2", "u2", "u4", "f4", "f4", "f4", "u4"],
    }
)


@dataclass(frozen=True, slots=True)
class _Lists:
    """Inverted lists, each sorted heaviest first."""

    keys: Ints
    frequencies: Ints  # Their lengths before pruning.
    starts: Ints
    postings: Ints
    pruned: NDArray[np.float32]  # The largest weight that each has lost.


def build_wave(rows: Segment, vocabulary: int, params: BuildParams, work: Work) -> Segment:
    degree = min(_KNN if params.knn is None else params.knn, rows.head.rows - 1)
    split = 0.5 if degree else 1.0
    lists = _prune(_invert(rows, vocabulary, work.stage(0, 0.25 * split)), rows, params)
    segment = _add_sketches(rows, work.stage(0.25 * split, 0.3 * split))
    segment = _add_lists(segment, lists, params, work.stage(0.3 * split, split))
    del lists
    return _add_graph(segment, degree, vocabulary, work.stage(split, 1)) if degree else segment


def _invert(rows: Segment, vocabulary: int, work: Work) -> _Lists:
    keys, counts = count_postings(rows, row_ranges(rows), vocabulary, work.stage(0, 0.15))
    starts, postings = offsets(counts), np.empty(rows.head.entries, np.int64)
    places = make_directory(keys, 8 * starts[:-1])
    for first, end in work.stage(0.15, 0.5).each(row_ranges(rows)):
        address = memory.address_of(postings)
        inversion.fill_wave_lists(
            rows.address, first, end, places.table, places.size // 16, address
        )

    def make_sorter() -> Callable[[tuple[int, int]], None]:
        spare = np.empty(counts.max(initial=0), np.int64)
        return lambda piece: inversion.sort_lists(postings, starts, *piece, spare)

    work.stage(0.5, 1).share_out(_groups(starts, 16 * _PIECE_POSTINGS), make_sorter)
    return _Lists(keys, counts, starts, postings, np.zeros(len(keys), np.float32))


def _groups(starts: Ints, weight: int) -> list[tuple[int, int]]:
    """Ranges of the items that these offsets bound, each of about this weight."""
    cuts = np.unique(starts.searchsorted(np.r_[np.arange(0, starts[-1], weight), starts[-1]]))
    return list(zip(cuts[:-1].tolist(), cuts[1:].tolist(), strict=True))


def _prune(lists: _Lists, rows: Segment, params: BuildParams) -> _Lists:
    if params.list_size is None:
        kept = _worthiest(lists, POSTINGS_PER_ROW * rows.head.rows, rows.head.largest)
    else:
        kept = np.minimum(lists.frequencies, params.list_size)
    starts, firsts = offsets(kept), lists.starts[:-1]
    postings = np.empty(starts[-1], np.int64)
    inversion.copy_heads(lists.postings, lists.starts, len(kept), postings, starts)
    is_pruned = kept < lists.frequencies
    pruned = np.zeros(len(kept), np.uint32)
    pruned[is_pruned] = lists.postings[(firsts + kept)[is_pruned]] >> 32
    return replace(lists, starts=starts, postings=postings, pruned=pruned.view(np.float32))


def _worthiest(lists: _Lists, total: int, largest: float) -> Ints:
    """How many postings each list keeps, when about `total` are kept by one threshold for all."""
    if len(lists.postings) <= total:
        return lists.frequencies
    shortest = np.minimum(lists.frequencies, _SHORTEST_LIST)
    kept = np.empty_like(shortest)
    low, high = math.log(1e-50), math.log(largest)
    for _ in range(18):
        middle = (low + high) / 2
        inversion.count_worthy(lists.postings, lists.starts, len(kept), math.exp(middle), kept)
        low, high = (middle, high) if kept.sum() > total else (low, middle)
    return np.maximum(kept, shortest)


def _add_sketches(rows: Segment, work: Work) -> Segment:
    data = aligned_bytes(layout.SKETCH_BYTES * rows.head.rows)
    work.share_out(
        ranges(rows.head.rows, 16 * _PIECE_ROWS),
        lambda: lambda piece: sketches.write_sketches(rows.address, *piece, data),
    )
    return Segment(rows.head, {**rows.arrays, "sketches": Array.of(data)})


def _add_lists(segment: Segment, lists: _Lists, params: BuildParams, work: Work) -> Segment:
    first_parts, described, jobs = _cut_into_parts(lists)
    groups = _groups(offsets(described["size"]), _PIECE_POSTINGS)
    sizes = np.empty(len(described), np.int64)
    written: dict[int, NDArray[np.uint8]] = {}
    block_size = min(params.block_size or _BLOCK_SIZE, layout.PART_POSTINGS)
    energy = _SUMMARY_ENERGY if params.summary_energy is None else params.summary_energy

    def write(writer: parts.PartWriter, group: tuple[int, int]) -> None:
        first, end = group
        postings = int(described["size"][first:end].sum())
        out = np.zeros(parts.most_bytes(end - first, postings), np.uint8)
        writer.write(jobs[first:end], end - first, described[first:end], out, sizes[first:end])
        written[first] = out[: sizes[first:end].sum()].copy()

    work.share_out(
        groups, lambda: partial(write, parts.PartWriter(segment.address, block_size, energy))
    )
    spans = np.empty(len(sizes), np.int64)
    data = aligned_bytes(memory.lay_out(sizes, len(sizes), parts.BUCKET_BYTES, spans))
    for first, end in groups:
        group = written.pop(first)
        sources = Pieces.end_to_end(group, offsets(sizes[first:end]))
        memory.gather(sources.addresses, spans[first:end], end - first, data)
    described["offset"] = spans & layout.SPAN_OFFSET

    arrays = {
        "directory": make_directory(
            lists.keys, lists.frequencies << layout.SPAN_SHIFT | first_parts
        ),
        "parts": Array.of(described.view(np.uint8)),
        "lists": Array.of(data),
    }
    summary_bytes = int(sizes.sum()) - len(lists.postings) * segment.width // 8
    head = replace(segment.head, kind="wave", summary_bytes=summary_bytes)
    return Segment(head, {**segment.arrays, **arrays})


def _cut_into_parts(lists: _Lists) -> tuple[Ints, NDArray[Any], Ints]:
    """Each list's first part, and for each part, its descriptor so far and a job for the writer."""
    lengths = np.diff(lists.starts)
    counts = -(-lengths // PART_POSTINGS)
    firsts = offsets(counts)
    owner = np.repeat(np.arange(len(counts)), counts)
    place = np.arange(firsts[-1]) - firsts[owner]
    start, end = (lengths[owner] * (place + step) // counts[owner] for step in (0, 1))
    described = np.zeros(len(owner), _PART)
    described["size"] = end - start
    described["pruned"] = lists.pruned[owner]
    described["last"] = place == counts[owner] - 1
    addresses = memory.address_of(lists.postings) + 8 * (lists.starts[owner] + start)
    return firsts[:-1], described, np.stack((addresses, lists.keys[owner]), axis=1)


def _add_graph(segment: Segment, degree: int, vocabulary: int, work: Work) -> Segment:
    rows = segment.head.rows
    heaviest = np.zeros(rows, np.int64)
    graph.heaviest_terms(segment.address, heaviest)
    # Rows that search the same lists go together, and find them in the cache.
    order = heaviest.argsort(kind="stable")
    neighbours = np.empty(rows * degree, np.uint32)
    step = pack_step(segment, None, layout.TRAVERSE, GRAPH_KNOBS)

    def make_finder() -> Callable[[tuple[int, int]], None]:
        writer = graph.GraphWriter(memory.address_of(step), degree, vocabulary, segment.head.signed)
        return lambda piece: writer.find(
            order[piece[0] : piece[1]], piece[1] - piece[0], neighbours
        )

    work.share_out(ranges(rows, _PIECE_ROWS), make_finder)
    packed = np.zeros((len(neighbours) * segment.width + 63) // 64 + 1, np.uint64)
    graph.pack(neighbours, len(neighbours), segment.width, packed)
    return Segment(
        replace(segment.head, degree=degree), {**segment.arrays, "graph": Array.of(packed)}
    )
