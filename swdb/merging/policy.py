"""Decides which segments to merge, and into what, from a manifest and the memory limit."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Final, NamedTuple

from swdb.storage.manifest import Entry, Kind, Manifest, Settings
from swdb.system.machine import memory_bytes

# The limits below count the bytes of a segment's rows and field index. An entry of a vector counts
# as at least this many, since indexing it costs the same at any precision.
_ENTRY_BYTES: Final = 6
# A buffer is scanned by every search and rewritten by every write, so it is kept small.
_BUFFER_ROWS: Final = 128
_BUFFER_BYTES: Final = 160_000
_TAIL_ROWS: Final = 16
# At about this many rows, a wave segment becomes faster to search than a flat one.
_WAVE_ROWS: Final = 30_000
# These bound the memory that building one segment takes.
MOST_ROWS: Final = 1 << 22
_MOST_BYTES: Final = 1_250_000_000
# A build takes up to three times these bytes, and so at most half of the memory.
_MEMORY_RATIO: Final = 6

# A writer joins small segments of similar size once there are `_FAN_IN` of them. While the
# background thread is catching up with a burst, it waits for `_PATIENT_FAN_IN`. The two quick
# limits keep such a merge under half a second.
_FAN_IN: Final = 8
_PATIENT_FAN_IN: Final = 256
_QUICK_ROWS: Final = 40_000
_QUICK_BYTES: Final = 40_000_000
# In the background, a segment is merged with all smaller ones unless it is this many times their
# sum. A higher ratio leaves fewer segments to search, and rewrites each row more often.
_RATIO: Final = 8
_MOST_DELETED: Final = 0.2
# In a burst, the background thread indexes `_DEFERRED_ROWS` rows at a time. It builds no wave
# segment until flat segments hold `_BURST_ROWS` rows.
_DEFERRED_ROWS: Final = 16_000
_BURST_ROWS: Final = 1_000_000


class Merge(NamedTuple):
    sources: tuple[int, ...]  # The numbers of the segments that it replaces.
    kind: Kind
    hurried: bool = False  # Small and without a graph, so that a short-lived process finishes it.


def most_bytes() -> int:
    """Returns the size of the largest merge that this process may run."""
    return min(_MOST_BYTES, memory_bytes() // _MEMORY_RATIO)


def bytes_of(described: Manifest, merge: Merge | None) -> int:
    return sum(_live_bytes(x) for x in described.segments if merge and x.number in merge.sources)


def fits_buffer(entry: Entry, settings: Settings) -> bool:
    if settings.build.buffer_rows is not None:
        return entry.rows < settings.build.buffer_rows
    return entry.rows < _BUFFER_ROWS and _bytes(entry) < _BUFFER_BYTES


def is_deferred(entry: Entry, settings: Settings) -> bool:
    return entry.kind == "buffer" and not fits_buffer(entry, settings)


def may_defer(segments: Iterable[Entry], new_rows: int, new_bytes: int) -> bool:
    """Tells whether new rows in a burst may be left for the background thread to index."""
    waiting = [entry for entry in segments if entry.kind == "buffer"]
    has_room = _within(waiting, _QUICK_ROWS - new_rows, _quick_bytes() - new_bytes)
    return new_rows >= _BUFFER_ROWS and has_room


def buffers_to_join(segments: Iterable[Entry], new_rows: int) -> tuple[int, ...]:
    """Returns the buffers that new rows are joined with.

    New rows collect in a short second buffer, which joins the main one when it is full. Most writes
    therefore rewrite only a few rows.
    """
    buffers = sorted((entry for entry in segments if entry.kind == "buffer"), key=_live)
    if buffers and sum(map(_live, buffers[:-1])) + new_rows < _TAIL_ROWS <= buffers[-1].live:
        buffers.pop()
    return _numbers(buffers)


def quick_merge(segments: Iterable[Entry], *, patient: bool) -> Merge | None:
    """Returns the merge that a writer runs in its own commit, so that segments always stay few.

    A `patient` writer allows more segments, because the next background merge may take them.
    """
    tiers: dict[int, list[Entry]] = {}
    for entry in segments:
        if entry.kind != "wave":
            buffers = max(entry.live // _BUFFER_ROWS, _live_bytes(entry) // _BUFFER_BYTES)
            tiers.setdefault(buffers.bit_length() // 3, []).append(entry)
    for _, tier in sorted(tiers.items()):
        if len(tier) >= (_PATIENT_FAN_IN if patient else _FAN_IN):
            group = _groups(sorted(tier, key=_live), _QUICK_ROWS, _quick_bytes())[0]
            if len(group) >= _FAN_IN // 2:
                return Merge(_numbers(group), "flat")
    return None


def due_merge(described: Manifest, *, burst: bool = False) -> Merge | None:
    abandoned = bool(described.staged) or True in [entry.hurried for entry in described.segments]
    return background_merge(
        described.segments, described.settings, abandoned=abandoned, burst=burst
    )


def needs_work(described: Manifest) -> bool:
    """Tells whether a merge is due, or an abandoned merge has left chunks to delete."""
    return bool(described.staged or due_merge(described))


def background_merge(
    segments: Sequence[Entry], settings: Settings, *, abandoned: bool, burst: bool = False
) -> Merge | None:
    """Returns the next merge for the background thread, if one is due.

    `abandoned` says that the last merge was cut short, so the next one should be quick. In a
    `burst`, rows arrive faster than wave segments can be built, so they go into flat ones.
    """
    ordered = sorted((entry for entry in segments if entry.kind != "buffer"), key=_live)
    deferred = [entry for entry in segments if is_deferred(entry, settings)]
    if deferred and (not burst or sum(map(_live, deferred)) >= _DEFERRED_ROWS):
        return Merge(_numbers(deferred), "flat")
    flat_rows = sum(entry.rows for entry in ordered if entry.kind == "flat")
    if burst and flat_rows < _BURST_ROWS and not any(_has_decayed(entry) for entry in ordered):
        return None
    if abandoned:
        flats = [entry for entry in reversed(ordered) if entry.kind == "flat"]
        for group in _groups(flats, _QUICK_ROWS, _quick_bytes()):
            if _kind(group, settings) == "wave" and _within(group, _QUICK_ROWS, _quick_bytes()):
                return Merge(_numbers(group), "wave", hurried=True)
    for end in range(len(ordered), 0, -1):
        group, largest = ordered[:end], ordered[end - 1]
        due = largest.live <= _RATIO * sum(map(_live, group[:-1])) or _is_stale(largest, settings)
        if due and _within(group, MOST_ROWS, most_bytes()):
            return Merge(_numbers(group), _kind(group, settings))
        if _is_stale(largest, settings):
            return Merge(_numbers([largest]), _kind([largest], settings))
    return None


def full_merges(segments: Sequence[Entry], settings: Settings) -> list[Merge]:
    """Returns the merges that leave the fewest segments and no deleted rows."""
    merges = []
    for group in _groups(sorted(segments, key=_live, reverse=True), MOST_ROWS, most_bytes()):
        first, kind = group[0], _kind(group, settings)
        if len(group) > 1 or first.deleted or _is_stale(first, settings) or first.kind != kind:
            merges.append(Merge(_numbers(group), kind))
    return merges


def _is_stale(entry: Entry, settings: Settings) -> bool:
    """Tells whether a segment is worth rebuilding by itself."""
    has_outgrown = entry.kind == "flat" and _kind([entry], settings) == "wave"
    # The index of a wave segment of format 1 is renewed, if there is memory for that.
    is_first_format = entry.kind == "wave" and not entry.size
    is_first_format = is_first_format and _MEMORY_RATIO * _bytes(entry) <= memory_bytes()
    return has_outgrown or is_first_format or entry.hurried or _has_decayed(entry)


def _has_decayed(entry: Entry) -> bool:
    return entry.deleted > _MOST_DELETED * entry.rows


def _kind(group: Sequence[Entry], settings: Settings) -> Kind:
    is_large = sum(map(_live, group)) >= (settings.build.wave_rows or _WAVE_ROWS)
    has_terms = any(entry.entries for entry in group)
    # Only impact lists can follow the weights of rows that hold counts.
    may_be_wave = settings.index == "wave" and settings.bm25 is None
    return "wave" if may_be_wave and is_large and has_terms else "flat"


def _groups(segments: Iterable[Entry], rows: int, size: int) -> list[list[Entry]]:
    """Puts each segment in the first group that has room for it."""
    groups: list[list[Entry]] = []
    for entry in segments:
        group = next((x for x in groups if _within([*x, entry], rows, size)), None)
        if group is None:
            groups.append([entry])
        else:
            group.append(entry)
    return groups


def _within(group: Sequence[Entry], rows: int, size: int) -> bool:
    return sum(map(_live, group)) <= rows and sum(map(_live_bytes, group)) <= size


def _quick_bytes() -> int:
    return min(_QUICK_BYTES, most_bytes())


def _bytes(entry: Entry) -> int:
    return max(entry.size, _ENTRY_BYTES * entry.entries)


def _live_bytes(entry: Entry) -> int:
    return _bytes(entry) * entry.live // entry.rows


def _live(entry: Entry) -> int:
    return entry.live


def _numbers(group: Iterable[Entry]) -> tuple[int, ...]:
    return tuple(entry.number for entry in group)
