"""Turns every form of vector that a user may pass into one checked type, `Batch`."""

from swdb.vectors.batch import Batch
from swdb.vectors.convert import as_listed, from_entries, one_vector, to_batch
from swdb_native.rows.rows import MAX_TERMS

__all__ = ["MAX_TERMS", "Batch", "as_listed", "from_entries", "one_vector", "to_batch"]
