"""swdb is an embedded database that searches texts and sparse vectors, such as SPLADE's.

Start with `swdb.open`, which returns a `Database`. Its `collection` method returns a `Collection`,
in which you add and search records.
"""

from swdb.collection import Collection
from swdb.database import Database, open
from swdb.errors import (
    BusyError,
    ClosedError,
    CorruptionError,
    DuplicateIdError,
    Error,
    InputError,
    NotFoundError,
    ReadOnlyError,
    StorageError,
    VersionError,
)
from swdb.params import BuildParams, SearchParams
from swdb.results import Contribution, Hit, Measurement, Record

__version__ = "0.2.0"

__all__ = [
    "BuildParams",
    "BusyError",
    "ClosedError",
    "Collection",
    "Contribution",
    "CorruptionError",
    "Database",
    "DuplicateIdError",
    "Error",
    "Hit",
    "InputError",
    "Measurement",
    "NotFoundError",
    "ReadOnlyError",
    "Record",
    "SearchParams",
    "StorageError",
    "VersionError",
    "open",
]
