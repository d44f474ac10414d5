"""Asks Linux for huge pages, on which a search spends less time translating addresses.

Data that is written in large pieces gets them anyway. Data that is read back from the disk, as
after a restart, gets them only on request.
"""

import ctypes
import mmap
import os
import re
from contextlib import suppress
from typing import Final

from swdb.system.machine import memory_bytes

# Before this version, changing one of LMDB's pages would write the whole huge page to the disk.
_OLDEST_KERNEL: Final = (6, 6)
# Each miss reads megabytes, so this is only for a file that is likely to stay in memory.
_SHARE_OF_MEMORY: Final = 0.5


def request(path: str) -> None:
    """Asks for huge pages for this process's maps of a file. It is only advice, and never fails."""
    kernel = tuple(map(int, re.findall(r"\d+", os.uname().release)[:2]))
    if not hasattr(mmap, "MADV_HUGEPAGE") or kernel < _OLDEST_KERNEL:
        return
    with suppress(OSError):
        most = int(_SHARE_OF_MEMORY * memory_bytes())
        if os.path.getsize(path) <= most:
            for start, end in _maps_of(path):
                size = ctypes.c_size_t(min(end - start, most))
                ctypes.CDLL(None).madvise(ctypes.c_void_p(start), size, mmap.MADV_HUGEPAGE)


def _maps_of(path: str) -> list[tuple[int, int]]:
    """Returns the address ranges at which a file is mapped from its start, which LMDB hides."""
    with open("/proc/self/maps", "rb") as file:
        lines = file.read().splitlines()
    ending = b" " + os.fsencode(os.path.realpath(path))
    found = (line.split() for line in lines if line.endswith(ending))
    bounds = (fields[0].split(b"-") for fields in found if not int(fields[2], 16))
    return [(int(start, 16), int(end, 16)) for start, end in bounds]
