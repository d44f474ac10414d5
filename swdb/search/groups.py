"""Sorts a segment's rows into groups by the value of a metadata field.

A group is known by its *key*, a 64-bit hash of its value that is the same in every segment.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Final

import numpy as np

from swdb.filters import field_keys, long_keys
from swdb.segments import bitmaps
from swdb.segments.assembly import Ints
from swdb.segments.bitmaps import Bitmap
from swdb.segments.segment import Segment
from swdb_native.rows import fields

_MOST_CACHED: Final = 4
# A search for more groups than there are must score every row, so few groups are counted.
_FEW_GROUPS: Final = 4096
# Multiplying by this odd number spreads the serials over all keys, and keeps them distinct.
_SPREAD: Final = 0x2545F4914F6CDD1D


class SegmentGroups:
    def __init__(self, segment: Segment, path: bytes) -> None:
        segment.verify(("fields",))
        # A list has a key for each of its elements, and one for itself, which is needed only if no
        # element is a plain value.
        plain, whole = [_sums(segment, path, x) for x in field_keys.grouped_ranges()]
        alone = (segment.arrays["serials"].read(np.int64) + 1) * _SPREAD
        self.keys: Ints = np.where(plain != 0, plain, np.where(whole != 0, whole, alone))

    @cached_property
    def few_keys(self) -> frozenset[int] | None:
        """The keys of all the groups, unless there are many."""
        ordered = np.sort(self.keys)
        distinct = ordered[np.r_[True, ordered[1:] != ordered[:-1]]]
        return frozenset(distinct.tolist()) if len(distinct) <= _FEW_GROUPS else None

    @cached_property
    def _sorted(self) -> tuple[Ints, Ints]:
        order = self.keys.argsort()
        return self.keys[order], order

    def rows_of(self, keys: Ints) -> list[Ints]:
        """Returns the rows of each of these groups."""
        ordered, rows = self._sorted
        starts, ends = ordered.searchsorted(keys), ordered.searchsorted(keys, "right")
        return [rows[start:end] for start, end in zip(starts.tolist(), ends.tolist(), strict=True)]


def _sums(segment: Segment, path: bytes, ranges: Sequence[tuple[bytes, bytes]]) -> Ints:
    """For each row, returns the sum of the hashes of its values in these ranges."""
    sums, places = np.zeros(segment.head.rows, np.int64), np.empty(2, np.int64)
    for low, high in ranges:
        if found := fields.count_keys(segment.address, path + low, path + high, 0):
            fields.find_spans(segment.address, ((path + low, path + high),), places)
            rows = segment.arrays["key_rows"].read(np.uint32)[places[0] : places[1]]
            hashes = np.array([hash(long_keys.cut(key)) for key, _, _ in found], np.int64)
            np.add.at(sums, rows, hashes.repeat([count for _, count, _ in found]))
    return sums


def groups_of(segment: Segment, field: str) -> SegmentGroups:
    path = field_keys.field_path(field)
    groups: SegmentGroups | None = segment.groups.get(path)
    if groups is None:
        if len(segment.groups) >= _MOST_CACHED:
            segment.groups.clear()
        groups = segment.groups[path] = SegmentGroups(segment, path)
    return groups


class Groups:
    """The groups of the rows that a plan searches. Rows go by their numbers in that plan."""

    def __init__(self, searched: Sequence[tuple[Segment, Bitmap | None]], field: str) -> None:
        self._allowed = [allowed for _, allowed in searched]
        self.segments = [groups_of(segment, field) for segment, _ in searched]
        self.first_numbers: list[int] = []

    def most(self) -> int | None:
        """Returns an upper bound on the number of groups, if they are few."""
        sets = [x.few_keys for x in self.segments if x.few_keys is not None]
        return len(frozenset().union(*sets)) if len(sets) == len(self.segments) else None

    def members(self, keys: Ints) -> list[Ints]:
        """Returns the numbers of the allowed rows of each of these groups."""
        found: list[list[Ints]] = [[] for _ in keys]
        for groups, allowed, first in zip(
            self.segments, self._allowed, self.first_numbers, strict=True
        ):
            for parts, rows in zip(found, groups.rows_of(keys), strict=True):
                if len(rows):
                    parts.append(
                        first + (rows if allowed is None else bitmaps.among(allowed, rows))
                    )
        return [parts[0] if len(parts) == 1 else np.concatenate(parts) for parts in found]
