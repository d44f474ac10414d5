"""Translates the errors of LMDB and of the system into swdb's own."""

import errno
import os
from typing import Final

import lmdb

from swdb.errors import BusyError, Error, StorageError, VersionError
from swdb.storage import damage
from swdb.storage.lock_file import READERS

_DAMAGE: Final = (
    lmdb.CorruptedError,
    lmdb.PageNotFoundError,
    lmdb.InvalidError,
    lmdb.CursorFullError,  # The tree leads in a circle.
    lmdb.IncompatibleError,  # A node has a flag that swdb never sets.
)
# LMDB reports a write that the disk cut short as an I/O error.
_SIGNS_OF_NO_ROOM: Final = (errno.EIO, errno.EFBIG, errno.EDQUOT)


class MapFullError(StorageError):
    """A write did not fit the map. It may fit a larger one."""


class TransactionFullError(StorageError):
    """A nested write found no room, because LMDB must keep its parents' pages in memory."""


def translate(error: BaseException, path: str) -> Error:
    if isinstance(error, _DAMAGE):
        return damage.error(f"{path} is damaged, or is not an swdb database: {error}")
    if isinstance(error, lmdb.VersionMismatchError):
        return VersionError(f"{path} was written by a version of LMDB that swdb cannot read")
    if isinstance(error, lmdb.ReadersFullError):
        return BusyError(f"{path} has {READERS:,} reads open at once, which is the limit")
    if isinstance(error, lmdb.MapFullError | lmdb.MapResizedError):
        return MapFullError(
            f"{path} has outgrown its memory map; nothing was written. The map grows between "
            "transactions and snapshots, as far as the process has address space"
        )
    if isinstance(error, lmdb.TxnFullError):
        return TransactionFullError(
            f"a nested transaction on {path} and those around it have changed too much; this write "
            "was not made. Make it in the outermost transaction, or commit more often"
        )
    if isinstance(error, lmdb.DiskError) or getattr(error, "errno", None) == errno.ENOSPC:
        return StorageError(f"the disk that holds {path} is full; nothing was written")
    cause = str(getattr(error, "strerror", None) or error)
    if any(os.strerror(code) in cause for code in _SIGNS_OF_NO_ROOM):
        cause += "; the disk may be full"
    elif isinstance(error, lmdb.LockError):
        cause += (
            "; a process in another container may have the same id, and LMDB cannot tell them apart"
        )
    return StorageError(f"cannot use {path}: {cause}")
