"""swdb itself, through its public API."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Any

import swdb
from tools.bench.cache import Cache, Entry
from tools.bench.corpus import Matrix, Vector, Vectors, slices, split_rows
from tools.bench.systems.base import Build, Ladder, Setting
from tools.bench.timing import Call, seconds_of

BATCH_ROWS = 20_000
# The length of a generated text, which is about that of a passage.
TEXT_WORDS = 43


# One object for each setting, as an app would have.
shared_params = cache(swdb.SearchParams)


def grid(k: int, *, ordered: bool, graph: bool) -> list[Ladder]:
    """The `SearchParams` of traversal. Each inner list must run from fastest to most thorough."""
    heap_factors = (1.1, 1.0, *(x / 100 for x in range(95, 55, -3)), 0.5, 0.43, 0.35)
    return [
        [
            {"heap_factor": x, "list_factor": factor, "n_knn": 12 * graph, "ordered": ordered}
            for x in heap_factors
        ]
        for factor in ((0.2, 0.16, 0.25, 0.12, 0.07) if k <= 10 else (0.16, 0.1))
    ]


def accumulation_grid(k: int) -> list[Ladder]:
    cuts = [round(0.4 * 0.88**step, 3) for step in range(20)]
    return [
        [{"accumulate": True, "heap_factor": factor, "list_factor": cut} for cut in cuts]
        for factor in ((0.76, 0.7, 0.82) if k <= 10 else (0.84, 0.78, 0.9))
    ]


def all_ladders(collection: swdb.Collection, k: int) -> list[Ladder]:
    ladders = accumulation_grid(k)
    if collection.stats()["bytes"]["sketches"]:
        ladders += [*grid(k, ordered=True, graph=False), *grid(k, ordered=True, graph=True)]
    return ladders


@dataclass(frozen=True)
class Variant:
    """A way to store the corpus.

    `settings` are the collection's, with those of `BuildParams` written as `build.NAME`.
    With `strings`, ids and terms are strings, and each record has generated metadata and text.
    """

    settings: Mapping[str, Any] = field(default_factory=dict)
    strings: bool = False

    def collection_settings(self) -> dict[str, Any]:
        plain = {name: value for name, value in self.settings.items() if "." not in name}
        build = {
            name.removeprefix("build."): value
            for name, value in self.settings.items()
            if name not in plain
        }
        return {**plain, "build": swdb.BuildParams(**build)} if build else plain


class SwdbIndex:
    def __init__(self, entry: Entry, variant: Variant) -> None:
        self.variant = variant
        self._database = swdb.open(entry.directory, readonly=True)
        self._collection = self._database["default"]
        size = sum(segment["bytes"] for segment in self._collection.stats()["segments"])
        self.build = Build(variant.settings, size, entry.build_seconds)

    def ladders(self, k: int) -> list[Ladder]:
        return all_ladders(self._collection, k)

    def request(self, query: Vector, k: int, setting: Setting) -> Call:
        """An empty setting is a search with no options. Others are `SearchParams` and `payload`."""
        vector = _with_string_terms(query) if self.variant.strings else query.as_dict()
        search = self._collection.search
        if not setting:
            return lambda: search(vector, k)
        knobs = dict(setting)
        payload = knobs.pop("payload", False)
        params = shared_params(**knobs) if knobs else None
        return lambda: search(vector, k, params=params, payload=payload)

    def rows(self, answer: Any) -> list[int]:
        if self.variant.strings:
            return [int(hit.id.removeprefix("doc-")) for hit in answer]
        return [hit.id for hit in answer]


def cached_index(cache: Cache, docs: Vectors, variant: Variant) -> SwdbIndex:
    return SwdbIndex(cached_database(cache, docs, variant), variant)


def cached_database(cache: Cache, docs: Vectors, variant: Variant) -> Entry:
    def build(directory: Path) -> float:
        with swdb.open(directory, maintenance="manual") as database:
            collection = database.collection(**variant.collection_settings())
            add = _add_with_strings if variant.strings else _add
            seconds = sum(
                add(collection, rows, docs.matrix[rows.start : rows.stop])
                for rows in slices(len(docs), BATCH_ROWS)
            )
            return seconds + seconds_of(collection.optimize)

    key = {"docs": docs.fingerprint, "version": swdb.__version__, "strings": variant.strings}
    return cache.entry("swdb", {**key, **variant.settings}, build)


def _add(collection: swdb.Collection, rows: range, vectors: Matrix) -> float:
    return seconds_of(partial(collection.add, rows, vectors))


def _add_with_strings(collection: swdb.Collection, rows: range, vectors: Matrix) -> float:
    ids = [f"doc-{row}" for row in rows]
    named = [_with_string_terms(vector) for vector in split_rows(vectors)]
    metadata = [{"source": f"site-{row % 97}", "year": 1990 + row % 35} for row in rows]
    texts = [" ".join(list(vector)[:TEXT_WORDS]) for vector in named]
    return seconds_of(partial(collection.add, ids, named, metadata=metadata, texts=texts))


def _with_string_terms(vector: Vector) -> dict[str, float]:
    return {f"t{term}": weight for term, weight in vector.as_dict().items()}
