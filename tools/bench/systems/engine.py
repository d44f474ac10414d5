"""swdb itself, through its public API."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any

import swdb
from tools.bench.cache import Cache, Entry
from tools.bench.corpus import Matrix, Vector, Vectors, slices, split_rows
from tools.bench.systems import grids
from tools.bench.systems.base import Build, LocalIndex, Series, Setting
from tools.bench.timing import Call, seconds_of

BATCH_ROWS = 20_000
# The length of a generated text, which is about that of a passage.
TEXT_WORDS = 43

# An app would make one object for each setting, and not one for each search.
_shared_params = cache(swdb.SearchParams)


def search_options(setting: Setting) -> dict[str, Any]:
    """Returns the keyword arguments of `search` that a setting stands for.

    An empty setting is a search with no options. Any other has `recall` or the fields of
    `SearchParams`, and leaves out metadata and text unless it also has `payload`.
    """
    direct = {name: setting[name] for name in ("recall", "payload") if name in setting}
    fields = {name: value for name, value in setting.items() if name not in direct}
    params = {"params": _shared_params(**fields)} if fields else {}
    return {"payload": False, **direct, **params} if setting else {}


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


class SwdbIndex(LocalIndex):
    def __init__(self, entry: Entry, variant: Variant) -> None:
        self._entry, self.variant = entry, variant
        self.collection = swdb.open(entry.directory, readonly=True)["default"]

    @cached_property
    def build(self) -> Build:
        """The size is read on first use, so that it is no part of a cold start."""
        size = sum(segment["bytes"] for segment in self.collection.stats()["segments"])
        return Build(self.variant.settings, size, self._entry.build_seconds)

    def grid(self, k: int) -> list[Series]:
        return [*grids.current_grid(self.collection, k), grids.recalls()]

    def request(self, query: Vector, k: int, setting: Setting) -> Call:
        vector = _with_string_terms(query) if self.variant.strings else query.as_dict()
        return partial(self.collection.search, vector, k, **search_options(setting))

    def rows(self, answer: Any) -> list[int]:
        if self.variant.strings:
            return [int(hit.id.removeprefix("doc-")) for hit in answer]
        return [hit.id for hit in answer]


def cached_index(cache: Cache, docs: Vectors, variant: Variant) -> SwdbIndex:
    return SwdbIndex(cached_database(cache, docs, variant), variant)


def cached_database(cache: Cache, docs: Vectors, variant: Variant) -> Entry:
    key = {"docs": docs.fingerprint, "version": swdb.__version__, "strings": variant.strings}
    return cache.entry("swdb", {**key, **variant.settings}, partial(build_database, docs, variant))


def build_database(docs: Vectors, variant: Variant, directory: Path) -> float:
    """Returns the seconds that adding and optimizing took."""
    with swdb.open(directory, maintenance="manual") as database:
        collection = database.collection(**variant.collection_settings())
        add = _add_with_strings if variant.strings else _add
        seconds = sum(
            add(collection, rows, docs.matrix[rows.start : rows.stop])
            for rows in slices(len(docs), BATCH_ROWS)
        )
        return seconds + seconds_of(collection.optimize)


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
