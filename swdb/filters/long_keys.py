"""Cuts long field keys short, so that the field index does not hold a second copy of long strings.

A cut key is the start of the whole key, followed by a digest of all of it. It sorts as the whole
key does against any key that differs within that start. Where that is not enough to decide a
filter, the row is tested against its stored metadata. Segments of the first format have whole keys.
"""

from __future__ import annotations

from bisect import bisect_right
from hashlib import blake2b
from typing import Final

from swdb.filters.language import Contains, Spans

# This covers paths, titles and nearly all URLs, which are then filtered by the index alone.
_KEPT_BYTES: Final = 256
_DIGEST_BYTES: Final = 16
CUT_BYTES: Final = _KEPT_BYTES + _DIGEST_BYTES


def cut(key: bytes) -> bytes:
    if len(key) <= CUT_BYTES:
        return key
    return key[:_KEPT_BYTES] + blake2b(key, digest_size=_DIGEST_BYTES).digest()


def cut_all(keys: list[bytes]) -> list[bytes]:
    return keys if max(map(len, keys), default=0) <= CUT_BYTES else list(map(cut, keys))


def doubtful_spans(where: Spans) -> tuple[tuple[bytes, bytes], ...]:
    """Returns the ranges in which a cut key may not pass or fail as its whole key would."""
    found = []
    for low, high in where.spans:
        if len(low) > _KEPT_BYTES and high == low + b"\0":
            found.append((cut(low), cut(low) + b"\0"))
        elif len(low) > _KEPT_BYTES or len(high) > _KEPT_BYTES:
            starts = [bound[:_KEPT_BYTES] for bound in (low, high) if len(bound) > _KEPT_BYTES]
            found += [(start, start + b"\xff" * (_DIGEST_BYTES + 1)) for start in starts]
    return tuple(found)


def passes(where: Spans | Contains, key: bytes) -> bool:
    """Tells whether an uncut key matches the filter."""
    if isinstance(where, Contains):
        return where.low <= key < where.high and where.needle in key[len(where.low) :]
    place = bisect_right(where.spans, key, key=lambda span: span[0])
    return place > 0 and key < where.spans[place - 1][1]
