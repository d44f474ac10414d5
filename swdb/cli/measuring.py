"""Measures the recall and the latency of several targets, for `swdb demo` and `swdb tune`."""

from collections.abc import Iterator, Sequence
from itertools import cycle, islice
from typing import Any, Final

import swdb

TARGETS: Final = (0.9, 0.95, 0.99)
# A segment verifies its pages during its first few hundred searches, which makes those slower.
_WARM_UP_SEARCHES: Final = 600


def measurements(
    collection: swdb.Collection, queries: Any, k: int, targets: Sequence[float] = TARGETS
) -> Iterator[tuple[float, swdb.Measurement]]:
    """Yields each target with its measurement. It warms them all up before it times any."""
    vectors = collection.encode(queries)
    for target in targets:
        for vector in islice(cycle(vectors), _WARM_UP_SEARCHES // len(targets)):
            collection.search(vector, k, recall=target, payload=False)
    for target in targets:
        yield target, collection.measure_recall(vectors, k, recall=target)


def cells(measured: swdb.Measurement) -> list[str]:
    return [f"{measured.recall:.1%}", f"{measured.latency * 1e3:,.3f} ms"]
