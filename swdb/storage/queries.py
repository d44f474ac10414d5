"""Stores the queries that a collection was tuned on, so that later segments can be tuned too.

The value is a msgpack array of queries, each an array of its terms and an array of their weights.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import msgpack

from swdb.storage import keys
from swdb.storage.transactions import Reader, Writer


def put(writer: Writer, collection: int, queries: Sequence[dict[Any, float]]) -> None:
    listed = [(list(query), list(query.values())) for query in queries]
    value = msgpack.packb(listed, use_single_float=True, unicode_errors="surrogatepass")
    writer.put_at_commit(keys.collection(collection) + keys.QUERIES, value)


def get(reader: Reader, collection: int) -> list[dict[Any, float]]:
    key = keys.collection(collection) + keys.QUERIES
    value = reader.get(key)
    try:
        listed = msgpack.unpackb(value, unicode_errors="surrogatepass") if value else []
        return [dict(zip(terms, weights, strict=True)) for terms, weights in listed]
    except (ValueError, TypeError, msgpack.UnpackException):
        raise reader.damage(key) from None
