"""Cuts pruned lists into parts, and gives the parts their blocks and summaries."""

from __future__ import annotations

import math
import mmap
from dataclasses import replace
from functools import partial
from typing import Final

import numpy as np
from numpy.typing import NDArray

from swdb.indexing.inversion import Lists, make_directory
from swdb.segments.assembly import Ints, Pieces
from swdb.segments.segment import Segment
from swdb.storage.arrays import Array, aligned_bytes
from swdb.system.work import Work, groups
from swdb.vectors.batch import offsets
from swdb_native.base import chunked, memory
from swdb_native.wave import parts
from swdb_native.wave.part_writer import PartWriter

# One piece of work has about this many postings.
_PIECE_POSTINGS: Final = 1 << 16

# The size of all parts is predicted from a sample of them. A larger sample and more trials fill the
# budget more exactly, but make the build slower. The sample has one part for every
# `_SAMPLE_THINNING` parts of average size that would hold this share or number of the postings.
_SAMPLE_SHARE: Final = 0.02
_SAMPLE_POSTINGS: Final = 20_000
_SAMPLE_THINNING: Final = 3
_TRIALS: Final = 5
_CLOSE_ENOUGH: Final = 0.01
# Each trial scales the energy by this power of the miss, which is first capped. A higher power
# converges faster, but can overshoot.
_CORRECTION_POWER: Final = 0.7
_LARGEST_MISS: Final = 4

# A summary's energy is the share of its mass that it keeps. One that keeps less than usual scores
# too low, so its scores are raised by this power of the shortfall. That keeps a given `heap_factor`
# about equally thorough at any size of index.
_BOOST_POWER: Final = 0.4
_USUAL_ENERGY: Final = 0.5
_LOWEST_ENERGY: Final = 0.02
# Above this energy, summaries grow much and gain little.
_HIGHEST_ENERGY: Final = 0.8
# A part of this many postings gets the nominal energy.
_USUAL_POSTINGS: Final = 2048


class Parts:
    """The parts of a segment's lists, which can be written with any energies."""

    def __init__(self, segment: Segment, lists: Lists, spans: Ints, block_size: int) -> None:
        """`spans` are those of the impact lists, which share the directory."""
        self._spans = spans
        self._segment = segment
        self._lists = lists
        self._block_size = min(block_size, parts.PART_POSTINGS)
        lengths = lists.lengths
        counts = -(-lengths // parts.PART_POSTINGS)
        self._firsts = offsets(counts)
        owner = np.repeat(np.arange(len(counts)), counts)
        place = np.arange(len(owner)) - self._firsts[owner]
        start, end = (lengths[owner] * (place + step) // counts[owner] for step in (0, 1))
        self._sizes = end - start
        self._described = np.zeros((len(owner), parts.DESCRIPTOR_BYTES), np.uint8)
        parts.describe(self._sizes, place == counts[owner] - 1, len(owner), self._described)
        addresses = memory.address_of(lists.postings) + 8 * (lists.starts[owner] + start)
        self._jobs = np.stack((addresses, lists.keys[owner]), axis=1)

    def uniform(self, energy: float) -> NDArray[np.float64]:
        return np.full(len(self._sizes), energy)

    def fit(self, room: float, work: Work) -> NDArray[np.float64]:
        """Returns the energies at which the parts are predicted to take `room` bytes."""
        room -= parts.DESCRIPTOR_BYTES * len(self._sizes)
        # The sample is taken at even intervals through the postings, in order of part size.
        order = self._sizes.argsort(kind="stable")
        ends = self._sizes[order].cumsum()
        wanted = max(_SAMPLE_SHARE * ends[-1], _SAMPLE_POSTINGS)
        count = wanted * len(ends) // ends[-1] // _SAMPLE_THINNING + 1
        picks = ends.searchsorted((np.arange(count) + 0.5) * ends[-1] / count)
        sample, times = np.unique(order[picks], return_counts=True)
        stands_for = times * ends[-1] / count / self._sizes[sample]
        level = _USUAL_ENERGY
        for trial in range(_TRIALS):
            stage = work.stage(trial / _TRIALS, (trial + 1) / _TRIALS)
            sizes, _ = self._write(sample, self._graded(level)[sample], stage)
            miss = max(room, 1) / ((sizes + parts.BUCKET_BYTES // 2) @ stands_for)
            level *= min(miss, _LARGEST_MISS) ** _CORRECTION_POWER
            if abs(math.log(miss)) < _CLOSE_ENOUGH:
                break
        return self._graded(level)

    def _graded(self, level: float) -> NDArray[np.float64]:
        """Gives longer parts more energy, since queries visit them more often and can skip more."""
        graded: NDArray[np.float64] = np.minimum(
            level * np.sqrt(self._sizes / _USUAL_POSTINGS), _HIGHEST_ENERGY
        )
        return graded

    def _write(
        self, chosen: Ints, energies: NDArray[np.float64], work: Work
    ) -> tuple[Ints, dict[tuple[int, int], NDArray[np.uint8]]]:
        """Returns the size of each chosen part, and the bytes of each range of them."""
        jobs, described = self._jobs[chosen], self._described[chosen]
        postings = self._sizes[chosen]
        sizes, written = np.empty(len(chosen), np.int64), {}

        def write(writer: PartWriter, group: tuple[int, int]) -> None:
            piece, count = slice(*group), group[1] - group[0]
            out = np.zeros(parts.most_bytes(count, int(postings[piece].sum())), np.uint8)
            writer.write((jobs[piece], energies[piece]), count, described[piece], out, sizes[piece])
            # Unlike the heap, a mapping gives its room back as soon as it is freed.
            size = int(sizes[piece].sum())
            written[group] = np.frombuffer(mmap.mmap(-1, size, mmap.MAP_PRIVATE), np.uint8)
            written[group][:] = out[:size]

        work.share_out(
            groups(offsets(postings), _PIECE_POSTINGS),
            lambda: partial(write, PartWriter(self._segment.address, self._block_size)),
        )
        self._described[chosen] = described
        return sizes, written

    def build(self, energies: NDArray[np.float64], work: Work) -> Segment:
        """Returns the segment with its parts added."""
        sizes, written = self._write(np.arange(len(energies)), energies, work)
        spans = np.empty(len(sizes), np.int64)
        data = aligned_bytes(chunked.lay_out(sizes, len(sizes), parts.BUCKET_BYTES, spans))
        while written:
            (first, end), group = written.popitem()
            pieces = Pieces.end_to_end(group, offsets(sizes[first:end]))
            chunked.gather(pieces.addresses, spans[first:end], end - first, data)
        described = self._described.copy()
        boosts = (_USUAL_ENERGY / np.maximum(energies, _LOWEST_ENERGY)) ** _BOOST_POWER
        parts.place(spans, boosts, len(spans), described)

        lists, segment = self._lists, self._segment
        arrays = {
            "directory": make_directory(lists.keys, self._spans, self._firsts[:-1]),
            "parts": Array.of(described.reshape(-1)),
            "lists": Array.of(data),
        }
        summary_bytes = int(sizes.sum()) - len(lists.postings) * segment.row_bits // 8
        head = replace(segment.head, postings=len(lists.postings), summary_bytes=summary_bytes)
        return Segment(head, {**segment.arrays, **arrays})
