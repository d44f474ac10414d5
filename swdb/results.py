"""Defines the named tuples that reads and searches return."""

from typing import Any, NamedTuple


class Record(NamedTuple):
    """A stored record. If it was stored without a vector, its `vector` is an empty dict."""

    id: int | str
    vector: dict[Any, float]
    metadata: dict[str, Any] | None
    text: str | None


class Hit(NamedTuple):
    """A record that a search found. Its `score` is its full inner product with the query."""

    id: int | str
    score: float
    metadata: dict[str, Any] | None
    text: str | None


class Contribution(NamedTuple):
    """What one term adds to a record's score, as `Collection.explain` returns it.

    `product` is `query_weight` times the record's `weight`. If the collection has `idf=True`,
    `query_weight` includes the term's IDF.
    """

    term: int | str
    query_weight: float
    weight: float
    product: float


class Measurement(NamedTuple):
    """The result of `Collection.measure_recall`.

    `recall` is the share of the true top k that the searches found, and `latency` is the mean time
    of one search, in seconds.
    """

    recall: float
    latency: float
