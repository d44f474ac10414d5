"""Gives assembled rows the index that a merge calls for."""

from __future__ import annotations

from dataclasses import replace

from swdb.segments.impacts import build_flat
from swdb.segments.policy import Merge
from swdb.segments.segment import Segment
from swdb.segments.wave import build_wave
from swdb.segments.work import Work
from swdb.storage.manifest import Manifest


def build(rows: Segment, merge: Merge, manifest: Manifest, work: Work) -> Segment:
    if merge.kind == "flat" or not rows.head.entries:
        return build_flat(rows, manifest.vocabulary, work)
    settings = manifest.settings
    if merge.hurried:
        settings = replace(settings, build=replace(settings.build, knn=0))
    return build_wave(rows, manifest.vocabulary, settings, work)
