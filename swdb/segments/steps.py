"""Turns the choice of how to search a segment into the step that native code reads."""

from swdb.segments.bitmaps import Bitmap
from swdb.segments.segment import Segment
from swdb.segments.views import bitmap_address
from swdb_native.plans import steps


def pack_step(segment: Segment, allowed: Bitmap | None, method: int, knobs: steps.Knobs) -> bytes:
    """Returns a step that points to the segment and the bitmap. The caller keeps both alive."""
    return steps.pack(segment.address, bitmap_address(allowed), method, knobs)
