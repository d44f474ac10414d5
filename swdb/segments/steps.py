"""How one segment is to be searched, in the form that native code reads."""

import struct
from typing import Final, NamedTuple

from swdb.segments.bitmaps import Bitmap
from swdb.segments.segment import Segment
from swdb.segments.views import bitmap_address

_STEP: Final = struct.Struct("8q3d")


class Knobs(NamedTuple):
    """The settings of a wave search. `SearchParams` explains those that a user can set."""

    query_cut: int = 1
    n_knn: int = 0
    hops: int = 1  # How often expansion goes on from the hits that it has added.
    ordered: bool = True
    # If more blocks than this score above the k-th hit, all sketches are scanned. 0 is no limit.
    deepest: int = 0
    heap_factor: float = 0.0
    list_factor: float = 0.0
    sketch_factor: float = 0.0


def pack_step(segment: Segment, allowed: Bitmap | None, method: int, knobs: Knobs) -> bytes:
    """The step points to the segment and the bitmap, which the caller must keep alive."""
    return _STEP.pack(segment.address, bitmap_address(allowed), method, *knobs)
