"""swdb with dense vectors, through its public API."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import swdb
from tools.bench.cache import Cache, Entry
from tools.bench.corpus import slices
from tools.bench.hybrid.data import Pair, Pairs
from tools.bench.hybrid.reference import Ranking
from tools.bench.systems import grids
from tools.bench.systems.base import Series, Setting
from tools.bench.systems.engine import BATCH_ROWS, SwdbIndex, Variant
from tools.bench.timing import Call, cpu_seconds_of

# Each record's `lot` is a number under this, drawn at random, so that a filter can pass any share.
LOTS = 100
# Each run of this many records has the same value of `document`.
CHUNKS = 10


class SwdbSearch(SwdbIndex):
    """A setting is the keyword arguments of `search`, other than the query and its fusion."""

    def __init__(self, entry: Entry, variant: Variant, ranking: Ranking) -> None:
        super().__init__(entry, variant)
        self._ranking = ranking

    def grid(self, k: int) -> list[Series]:
        return [grids.recalls()]

    def request(self, query: Any, k: int, setting: Setting) -> Call:
        return search_call(self.collection, self._ranking, query, k, setting)


def search_call(
    collection: swdb.Collection, ranking: Ranking, query: Pair, k: int, setting: Setting
) -> Call:
    options = {"payload": False, **setting}
    if ranking.kind != "sparse":
        options["dense"] = query.dense
    if ranking.kind in ("scores", "rrf"):
        options |= {"fusion": ranking.kind, "alpha": ranking.alpha}
    terms = None if ranking.kind == "dense" else query.as_dict()
    return partial(collection.search, terms, k, **options)


def load(
    cache: Cache, docs: Pairs, changes: Setting, rankings: Sequence[Ranking], deleted: int = 0
) -> list[SwdbSearch]:
    """Opens the corpus, and builds it if need be. The lots under `deleted` are deleted."""
    variant = Variant({"dense": docs.dense.shape[1], **changes})
    key = {"docs": docs.fingerprint, "version": swdb.__version__, "deleted": deleted}
    build = partial(_build, docs, variant, deleted)
    entry = cache.entry("swdb", {**key, **variant.settings}, build)
    return [SwdbSearch(entry, variant, ranking) for ranking in rankings]


def lots(count: int) -> Any:
    return np.random.default_rng(0).integers(LOTS, size=count)


def _build(docs: Pairs, variant: Variant, deleted: int, directory: Path) -> float:
    every_lot, seconds = lots(len(docs)), 0.0
    with swdb.open(directory, maintenance="manual") as database:
        collection = database.collection(**variant.collection_settings())
        for rows in slices(len(docs), BATCH_ROWS):
            part = docs.part(rows)
            metadata = [{"lot": int(every_lot[row]), "document": row // CHUNKS} for row in rows]
            vectors = part.sparse.matrix
            add = partial(collection.add, rows, vectors, metadata=metadata, dense=part.dense)
            seconds += cpu_seconds_of(add)
        seconds += cpu_seconds_of(collection.optimize)
        if deleted:
            collection.delete(np.flatnonzero(every_lot < deleted).tolist())
    return seconds
