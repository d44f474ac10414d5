"""Builds segments in memory, for the tests of the code that works on one segment."""

import numpy as np

from swdb.segments.assembly import assemble
from swdb.writing.encoding import encode
from swdb.writing.incoming import check_records


def segment_of(vectors, precision="float32", metadata=None):
    """Returns a buffer in which each term is its own number."""
    records = check_records(range(len(vectors)), vectors, metadata, None)
    serials = np.arange(len(vectors))
    return assemble([encode(records, records.vectors.terms, serials, precision)[0]])
