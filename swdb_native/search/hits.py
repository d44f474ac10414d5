"""Turns the rows that a search has found into hits."""

from collections.abc import Callable

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.rows.rows import has_payload, id_address, id_of
from swdb_native.scoring import top
from swdb_native.scoring.top import HIT_BYTES

# Such a function takes serials, and returns each record's metadata and text as a pair.
Payload = Callable[[list[int]], list[tuple[object, object]]]


def make_hits(
    found: i64, first: i64, end: i64, kind: object, payload: Payload | None
) -> list[object]:
    """Returns a named tuple of id, score, metadata and text for each hit in a range."""
    hits, count = found + HIT_BYTES * first, c.most(0, end - first)
    payloads = [] if payload is None else _read_payloads(hits, count, payload)
    made: list[object] = []
    taken = 0
    for i in range(count):
        hit = hits + HIT_BYTES * i
        row = top.row_address(hit)
        if i & 31 == 0 and count > 32:
            _fetch_ids(hit, c.least(count - i, 32))
        metadata: object = None
        text: object = None
        if payloads and has_payload(row):
            metadata, text = payloads[taken]
            taken += 1
        made.append(c.named_tuple(kind, id_of(row), top.score_of(hit), metadata, text))
    return made


def _read_payloads(hits: i64, count: i64, payload: Payload) -> list[tuple[object, object]]:
    serials: list[int] = []
    for i in range(count):
        if has_payload(top.row_address(hits + HIT_BYTES * i)):
            serials.append(top.serial_of(hits + HIT_BYTES * i))
    return payload(serials) if serials else []


def _fetch_ids(hits: i64, count: i64) -> None:
    """Prefetches the ids, because with many hits their rows have left the cache again."""
    for i in range(count):
        c.prefetch(top.row_address(hits + HIT_BYTES * i))
    for i in range(count):
        c.prefetch(id_address(top.row_address(hits + HIT_BYTES * i)))
