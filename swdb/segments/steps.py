"""How one segment is to be searched, in the form that native code reads."""

import math
import struct
from typing import Final, NamedTuple

from swdb.segments.bitmaps import Bitmap
from swdb.segments.segment import Segment
from swdb.segments.views import bitmap_address

_STEP: Final = struct.Struct("7q4d")


class Knobs(NamedTuple):
    """The settings of a wave search. `SearchParams` explains those that a user can set."""

    query_cut: int = 1
    n_knn: int = 0
    hops: int = 1  # How often expansion goes on from the hits that it has added.
    ordered: bool = True
    heap_factor: float = 0.0
    list_factor: float = 0.0
    sketch_factor: float = 0.0
    # All sketches are scanned if a pruned posting could add more than this factor.
    scan_factor: float = math.inf


def pack_step(segment: Segment, allowed: Bitmap | None, method: int, knobs: Knobs) -> bytes:
    """The step points to the segment and the bitmap, which the caller must keep alive."""
    return _STEP.pack(segment.address, bitmap_address(allowed), method, *knobs)
