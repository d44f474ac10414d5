"""How one segment is to be searched, in the form that native code reads."""

import struct
from typing import Final, NamedTuple

from swdb.segments.bitmaps import Bitmap
from swdb.segments.segment import Segment
from swdb.segments.views import bitmap_address

_STEP: Final = struct.Struct("7q9d")


class Knobs(NamedTuple):
    """The settings of a wave search. `SearchParams` explains those that a user can set."""

    query_cut: int = 1
    n_knn: int = 0
    hops: int = 1  # How often expansion goes on from the hits that it has added.
    ordered: bool = True
    # Hits lie deep if, for each of the best rows that a search takes, it must refuse this many.
    refusals: float = 0.0
    heap_factor: float = 0.0
    list_factor: float = 0.0
    sketch_factor: float = 0.0
    second_factor: float = 0.0  # The same for the sum of both sketches, if rows have two.
    # Accumulation's `list_factor` and `heap_factor`.
    cut_factor: float = 0.0
    estimate_factor: float = 0.0
    # It gives way to exact search if the norm of what pruning took from its lists is over this.
    pruned_factor: float = 0.0
    reach: float = 0.0  # The likely k-th score, over the norm of the most that each list adds.


def pack_step(segment: Segment, allowed: Bitmap | None, method: int, knobs: Knobs) -> bytes:
    """The step points to the segment and the bitmap, which the caller must keep alive."""
    segment.verify()
    return _STEP.pack(segment.address, bitmap_address(allowed), method, *knobs)
