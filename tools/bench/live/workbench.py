"""The data and the stores that the parts of the live benchmark share."""

import os
import shutil
import tempfile
from contextlib import closing
from dataclasses import dataclass, field
from functools import cached_property
from importlib.metadata import version
from pathlib import Path

import swdb
from tools.bench.cache import Cache
from tools.bench.corpus import Matrix, Vector, Vectors, slices, split_rows
from tools.bench.live.labels import Labels, label
from tools.bench.live.stores import Store, ids_of, settle
from tools.bench.timing import seconds_of

# The size of a batch in an app, and in a bulk load.
BATCH_ROWS = 1_000
BULK_ROWS = 20_000
# How often a stream checks that the batch just added can be found.
CHECK_EVERY_BATCHES = 50


@dataclass(frozen=True)
class Stream:
    """A closed store that took the whole corpus in durable batches, and what that cost."""

    path: Path
    batch_seconds: list[float]
    settle_seconds: float


@dataclass
class Workbench:
    docs: Vectors
    query_set: Vectors
    cache: Cache
    scratch: Path
    _streams: dict[str, Stream] = field(default_factory=dict)

    @cached_property
    def queries(self) -> list[Vector]:
        return split_rows(self.query_set.matrix)

    @cached_property
    def labels(self) -> Labels:
        return label(self.docs.matrix)

    def vectors(self, rows: range) -> Matrix:
        return self.docs.matrix[rows.start : rows.stop]

    def new_path(self) -> Path:
        return Path(tempfile.mkdtemp(dir=self.scratch), "store")

    def copy(self, path: Path) -> Path:
        copy = shutil.copytree(path, self.new_path())
        os.sync()  # Otherwise the first durable write would pay for the whole copy.
        return copy

    def clear(self) -> None:
        """Removes every scratch store but the streamed ones, which a later part may want."""
        kept = {stream.path.parent for stream in self._streams.values()}
        for directory in set(self.scratch.iterdir()) - kept:
            shutil.rmtree(directory)

    def streamed(self, kind: type[Store]) -> Stream:
        """Streams the corpus into a new store, once a run."""
        if kind.name not in self._streams:
            with closing(kind(self.new_path())) as store:
                times = []
                for number, rows in enumerate(slices(len(self.docs), BATCH_ROWS)):
                    times.append(seconds_of(store.add(rows, self.vectors(rows))))
                    if number % CHECK_EVERY_BATCHES == 0:
                        self._check_searchable(store, rows)
                settling = seconds_of(lambda: settle(store))
            self._streams[kind.name] = Stream(store.path, times, settling)
        return self._streams[kind.name]

    def optimized(self, kind: type[Store]) -> Path:
        """Returns the cached store of the whole corpus with its labels. Copy it before writing."""

        def fill(directory: Path) -> None:
            with closing(kind(directory, background=False)) as store:
                store.index_labels()
                for rows in slices(len(self.docs), BULK_ROWS):
                    store.add(rows, self.vectors(rows), self.labels.metadata(rows))()
                store.optimize()

        release = swdb.__version__ if kind.name == "swdb" else version("qdrant-edge-py")
        key = {"docs": self.docs.fingerprint, "version": release, "labels": self.labels.fingerprint}
        entry = self.cache.entry(
            kind.name, key, lambda directory: seconds_of(lambda: fill(directory / "store"))
        )
        return entry.directory / "store"

    def _check_searchable(self, store: Store, rows: range) -> None:
        """The batch's longest vector, asked as a query, must find its own record."""
        vectors = split_rows(self.vectors(rows))
        norms = [float(vector.weights @ vector.weights) for vector in vectors]
        longest = norms.index(max(norms))
        if rows[longest] not in ids_of(store.search(vectors[longest])()):
            raise RuntimeError(f"{store.name} did not find the new record {rows[longest]}")
