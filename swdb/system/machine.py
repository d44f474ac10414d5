"""Tells which cores, memory and descriptors this process may use, inside a container too."""

import functools
import math
import mmap
import os
import re
import resource
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Final, NamedTuple

_PROCESS = Path("/proc/self")
# A container's limits can change while it runs, so they are read again after this long.
_REFRESH_SECONDS: Final = 10.0


class _Limits(NamedTuple):
    cores: float
    memory_bytes: float


def cores() -> int:
    """Returns how many threads can run at once. A CPU quota is rounded up to whole cores."""
    if hasattr(os, "sched_getaffinity"):
        allowed = len(os.sched_getaffinity(0))
    else:
        allowed = os.cpu_count() or 1
    return math.ceil(min(allowed, _limits(time.monotonic() // _REFRESH_SECONDS).cores))


def memory_bytes() -> int:
    """Returns the size of physical memory, or the container's limit if that is lower."""
    physical = os.sysconf("SC_PHYS_PAGES") * mmap.PAGESIZE
    return int(min(physical, _limits(time.monotonic() // _REFRESH_SECONDS).memory_bytes))


def address_space_bytes() -> int:
    """Returns the size of the address space, or `ulimit -v` if that is set."""
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return _address_bytes() if limit == resource.RLIM_INFINITY else min(limit, 1 << 47)


@functools.cache
def _address_bytes() -> int:
    """Most systems give a process 47 bits of addresses, but some arm64 kernels give it only 39."""
    for bits in range(47, 32, -1):
        # A quarter of the space is sure to be free in one piece.
        with suppress(OSError), mmap.mmap(-1, 1 << bits - 2, mmap.MAP_PRIVATE, 0):
            return 1 << bits
    return 1 << 32


def descriptors() -> int:
    """Returns how many files this process may have open, which is `ulimit -n`."""
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return 1 << 20 if limit == resource.RLIM_INFINITY else limit


@functools.lru_cache(maxsize=1)
def _limits(period: float) -> _Limits:
    """Reads the limits of the process's control groups, once for each period of time."""
    quota = memory = math.inf
    for group in _groups("cpu"):
        match _numbers(group, "cpu.max") or _numbers(
            group, "cpu.cfs_quota_us", "cpu.cfs_period_us"
        ):
            case [running, elapsed]:
                quota = min(quota, running / elapsed)
    for group in _groups("memory"):
        limits = _numbers(group, "memory.max") or _numbers(group, "memory.limit_in_bytes")
        memory = min([memory, *limits])
    return _Limits(quota, memory)


def _numbers(group: Path, *names: str) -> list[int]:
    """Returns the numbers in these files, or none if one is missing or says "max" or -1."""
    with suppress(OSError, ValueError):
        numbers = [int(word) for name in names for word in (group / name).read_bytes().split()]
        if min(numbers) > 0:
            return numbers
    return []


def _groups(controller: str) -> Iterator[Path]:
    """Yields the folders of the process's group and of those around it, whose limits all apply."""
    with suppress(OSError, ValueError):
        # Version 1 has a hierarchy for each controller. Version 2 has one, which names none.
        paths = {
            name: Path(path)
            for _, names, path in (line.split(":", 2) for line in _lines("cgroup"))
            for name in names.split(",")
        }
        for line in _lines("mountinfo"):
            mount, _, system = line.partition(" - ")
            kind, options = system.partition(" ")[0], system.rpartition(" ")[2].split(",")
            if kind == "cgroup2" and "" in paths:
                path = paths[""]
            elif kind == "cgroup" and controller in options and controller in paths:
                path = paths[controller]
            else:
                continue
            # A container often sees only its own part of the hierarchy, mounted as the top.
            root, top = (Path(_unescape(field)) for field in mount.split(" ")[3:5])
            inner = path.relative_to(root) if path.is_relative_to(root) else Path()
            yield from (top / group for group in (inner, *inner.parents))


def _lines(name: str) -> list[str]:
    return os.fsdecode((_PROCESS / name).read_bytes()).splitlines()


def _unescape(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), field)
