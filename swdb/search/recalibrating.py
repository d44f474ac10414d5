"""Calibrates a wave segment of format 1 in memory, for use until the segment is rebuilt."""

from __future__ import annotations

from swdb.merging.building import tuning_queries
from swdb.recall.calibration import FEWEST_ROWS, Calibration
from swdb.segments.segment import Segment
from swdb.segments.views import OpenCollection, View
from swdb.storage.transactions import Reader
from swdb.system.machine import cores
from swdb.system.work import Work


def calibrate_if_needed(reader: Reader, view: View, segment: Segment) -> None:
    """Threads that do this at the same time get the same result, so they need no lock."""
    head = segment.head
    if head.kind != "wave" or head.tables or head.rows < FEWEST_ROWS:
        return
    segment.verify()
    queries = tuning_queries(reader, OpenCollection(view.manifest), view.manifest)
    calibration, work = Calibration(segment, view.manifest, queries), Work(cores())
    calibration.find_truths(segment, work)
    segment.head = calibration.fit(segment, work).head
