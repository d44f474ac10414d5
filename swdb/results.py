"""What reads and searches return."""

from typing import Any, NamedTuple


class Record(NamedTuple):
    """A stored record. One that was given no vector has an empty one."""

    id: int | str
    vector: dict[Any, float]
    metadata: dict[str, Any] | None
    text: str | None


class Hit(NamedTuple):
    """A record that a search found. The score is its whole inner product with the query."""

    id: int | str
    score: float
    metadata: dict[str, Any] | None
    text: str | None


class Contribution(NamedTuple):
    """What one term adds to a score. With `idf`, the query's weight includes the term's IDF."""

    term: int | str
    query_weight: float
    weight: float
    product: float


class Measurement(NamedTuple):
    """The mean share of the true top k that searches found, and their mean time in seconds."""

    recall: float
    latency: float
