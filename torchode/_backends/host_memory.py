"""How much main memory this process may use, asked of each system in its own way."""

import contextlib
import ctypes
import math
import os
import sys
from pathlib import Path

_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


class _MemoryStatus(ctypes.Structure):
    """Windows's MEMORYSTATUSEX, from sysinfoapi.h."""

    _fields_ = (
        ("length", ctypes.c_uint32),
        ("load", ctypes.c_uint32),
        ("total_physical", ctypes.c_uint64),
        ("available_physical", ctypes.c_uint64),
        ("total_page_file", ctypes.c_uint64),
        ("available_page_file", ctypes.c_uint64),
        ("total_virtual", ctypes.c_uint64),
        ("available_virtual", ctypes.c_uint64),
        ("available_extended_virtual", ctypes.c_uint64),
    )


def host_memory() -> float:
    """The bytes installed, or any lower limit on this process. Infinite if nothing is known."""
    # A system that does not know, or sets no limit, answers 0 or -1.
    return min((limit for limit in _limits() if limit > 0), default=math.inf)


def _limits() -> list[int]:
    if sys.platform == "win32":
        status = _MemoryStatus(length=ctypes.sizeof(_MemoryStatus))
        answered = ctypes.windll.kernel32.GlobalMemoryStatusEx(ctypes.pointer(status))
        return [status.total_physical] if answered else []
    import resource

    limits = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    with contextlib.suppress(ValueError, OSError):  # Linux and macOS both know these names.
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(ValueError, OSError):
        limits.append(int(_CONTAINER_LIMIT.read_bytes()))
    return limits
