"""Reads the payloads of many records at once. `swdb/records/payloads.py` has their format."""

from collections.abc import Callable

from mypy_extensions import i64

from swdb_native.base.tree import Lookups
from swdb_native.base.values import body_at, body_of


def read(
    lookups: Lookups,
    get: Callable[[bytes], object],
    decompress: Callable[[bytes], bytes],
    decode: Callable[[bytes], list[object]],
) -> list[object] | None:
    """Returns each record's metadata and text as a pair, or None if a payload is damaged.

    `get` is asked for whatever the look-ups do not find. `decode` gets one msgpack array, in which
    each uncompressed payload is two items: the number 0, and the pair.
    """
    pieces = [b"\xdd" + int(2 * lookups.count).to_bytes(4, "big")]
    end: i64 = 0
    for i in range(lookups.count):
        if i == end:
            end = lookups.find(i)
        key = lookups.key(i)
        body = body_at(key, lookups.address(i), lookups.size(i)) or body_of(key, get(key))
        if not body:
            return None
        pieces.append(decompress(body) if body[0] else body)
    items = decode(b"".join(pieces))
    pairs: list[object] = []
    for i in range(lookups.count):
        if type(items[2 * i]) is not int or type(pair := items[2 * i + 1]) is not tuple:
            return None
        pairs.append(pair)
    return pairs
