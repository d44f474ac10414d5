"""Tells a data file that compaction has put in place from one that somebody else has.

A file's *lineage* starts as the number of its inode. The first compaction adds random bytes, since
that number may then be used again, and each compact file inherits the result. It is stored in the
part of the first page that LMDB leaves unused, after the file's own inode number. That number is
wrong in any other copy of the file, which therefore starts a lineage of its own.
"""

import os
import secrets
from typing import Final

_OFFSET: Final = 1024
_INODE_BYTES: Final = 8
_LINEAGE_BYTES: Final = 24


def read(descriptor: int) -> bytes:
    inode = _inode_of(descriptor)
    stored = os.pread(descriptor, _INODE_BYTES + _LINEAGE_BYTES, _OFFSET)
    return stored[_INODE_BYTES:] if stored.startswith(inode) else inode


def pass_on(lineage: bytes, descriptor: int) -> None:
    """Marks a compact copy as the successor of the file that has this lineage."""
    completed = lineage + secrets.token_bytes(_LINEAGE_BYTES - len(lineage))
    os.pwrite(descriptor, _inode_of(descriptor) + completed, _OFFSET)


def is_inherited(lineage: bytes, path: str) -> bool:
    """Tells whether the file at a path is a successor of the one that has this lineage."""
    try:
        with open(path, "rb", buffering=0) as file:
            found = read(file.fileno())
    except OSError:
        return False
    return len(found) == _LINEAGE_BYTES and found.startswith(lineage)


def _inode_of(descriptor: int) -> bytes:
    return os.fstat(descriptor).st_ino.to_bytes(_INODE_BYTES, "big")
