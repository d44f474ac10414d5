"""Turns every form of vector that a user may pass into one checked type, `Batch`."""

from swdb.vectors.batch import Batch
from swdb.vectors.convert import one_vector, to_batch

__all__ = ["Batch", "one_vector", "to_batch"]
