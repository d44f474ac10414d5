"""Defines the named tuples that reads and searches return."""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray


class Record(NamedTuple):
    """A stored record. If it was stored without a vector, its `vector` is an empty dict."""

    id: int | str
    vector: dict[Any, float]
    metadata: dict[str, Any] | None
    text: str | None

    @property
    def dense(self) -> NDArray[np.float32] | None:
        """The record's dense vector, or None. It is not one of the tuple's four items."""
        return None


class _RecordWithDense(Record):
    """A named tuple has no room for an attribute, so this subclass keeps it in its `__dict__`."""

    _dense: NDArray[np.float32] | None = None

    def __new__(cls, id: Any, vector: Any, metadata: Any, text: Any, dense: Any = None) -> Self:
        record = tuple.__new__(cls, (id, vector, metadata, text))
        record._dense = dense
        return record

    def __getnewargs__(self) -> tuple[Any, ...]:
        """Dask rebuilds a named tuple from these alone, so they include the dense vector."""
        return *self, self._dense

    @property
    def dense(self) -> NDArray[np.float32] | None:
        return self._dense

    def _replace(self, /, **changes: Any) -> Any:
        return with_dense(Record(*self)._replace(**changes), self._dense)

    __replace__ = _replace

    def __repr__(self) -> str:
        return repr(Record(*self))


def with_dense(record: Record, dense: NDArray[np.float32] | None) -> Record:
    """Returns a record without a dense vector, together with this one."""
    return record if dense is None else _RecordWithDense(*record, dense)


class Hit(NamedTuple):
    """A record that a search found. A larger `score` is better.

    The score is the full inner product with a sparse query, the cosine or the inner product with a
    dense one, or a mix of the two in a hybrid search.
    """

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
