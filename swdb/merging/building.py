"""Builds the flat or wave index for the rows of a merge."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from swdb.indexing.codes import add_codes
from swdb.indexing.impacts import build_flat
from swdb.indexing.wave import build_wave
from swdb.merging.policy import Merge
from swdb.recall.calibration import Calibration
from swdb.recall.samples import Vector
from swdb.segments.segment import Segment
from swdb.segments.views import OpenCollection
from swdb.storage import queries
from swdb.storage.manifest import Manifest
from swdb.storage.transactions import Reader
from swdb.system.work import Work


@dataclass(frozen=True, slots=True)
class BuildInputs:
    """All that a build needs from the database, so that it can run outside any transaction."""

    merge: Merge
    manifest: Manifest
    queries: list[Vector]

    @staticmethod
    def read(
        reader: Reader, collection: OpenCollection, manifest: Manifest, merge: Merge
    ) -> BuildInputs:
        stored = tuning_queries(reader, collection, manifest) if merge.kind == "wave" else []
        return BuildInputs(merge, manifest, stored)


def tuning_queries(reader: Reader, collection: OpenCollection, manifest: Manifest) -> list[Vector]:
    return numbered(reader, collection, manifest, queries.get(reader, collection.number))


def numbered(
    reader: Reader,
    collection: OpenCollection,
    manifest: Manifest,
    given: Sequence[dict[Any, float]],
) -> list[Vector]:
    """Replaces each query's terms by their numbers. It drops unknown terms and empty queries."""
    vectors = []
    for query in given:
        pairs = zip(collection.terms.numbers_of(reader, list(query)), query.values(), strict=True)
        if vector := {term: weight for term, weight in pairs if 0 <= term < manifest.vocabulary}:
            vectors.append(vector)
    return vectors


def build(rows: Segment, inputs: BuildInputs, work: Work) -> Segment:
    vocabulary, settings = inputs.manifest.vocabulary, inputs.manifest.settings
    if settings.dense_size:
        rows, work = add_codes(rows, settings, work.stage(0, 0.2)), work.stage(0.2, 1)
    if inputs.merge.kind == "flat" or not rows.head.entries:
        records = sum(entry.live for entry in inputs.manifest.segments)
        return build_flat(rows, vocabulary, work, inputs.manifest.weighting(records))
    if inputs.merge.hurried:
        settings = replace(settings, build=replace(settings.build, knn=0))
    calibration = Calibration(rows, inputs.manifest, inputs.queries)
    segment = build_wave(rows, vocabulary, settings, calibration, work.stage(0, 0.95))
    return calibration.fit(segment, work.stage(0.95, 1))
