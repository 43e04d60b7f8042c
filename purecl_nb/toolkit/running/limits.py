"""The memory that this process may still take."""

import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")


def available_memory() -> float:
    """Return the bytes left by the machine, `ulimit` and any container or queue."""
    return max(0, min(psutil.virtual_memory().available, *_ulimits(), *_group_limits()))


def require_memory(needed_bytes: float, task: str, remedy: str) -> None:
    """Refuse a task that cannot fit, with a ValueError that gives the remedy."""
    if needed_bytes > (available := available_memory()):
        raise ValueError(
            f"{task} needs about {needed_bytes / 1e9:.3g} GB of memory, but "
            f"{available / 1e9:.3g} GB is available: {remedy}"
        )


def _ulimits() -> Iterator[float]:
    """Yield what ``ulimit -v`` and ``ulimit -d`` leave, which only Linux enforces."""
    yield float("inf")
    if sys.platform == "linux":
        process = psutil.Process()
        held = process.memory_info()
        for kind, used in (psutil.RLIMIT_AS, held.vms), (psutil.RLIMIT_DATA, held.data):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                yield limit - used


def _group_limits() -> Iterator[int]:
    """Yield what is left in our control group and each above it, version 1 or 2."""
    try:
        listed = _OWN_GROUPS.read_text()
    except OSError:
        return
    for version_1, own in re.findall(
        r"^\d+:([^:]*\bmemory\b[^:]*|):/(.*)", listed, re.M
    ):
        limit = "memory.limit_in_bytes" if version_1 else "memory.max"
        for group in (Path(own), *Path(own).parents):
            folder = _GROUPS / version_1 / group
            with suppress(OSError, ValueError):  # not mounted here, or "max"
                yield int((folder / limit).read_text()) - _held(folder)


def _held(group: Path) -> int:
    """Return a group's memory in use, leaving out the file cache, which gives way."""
    with suppress(OSError):
        stat = (group / "memory.stat").read_text()
        return sum(map(int, re.findall(r"^(?:anon|total_rss) (\d+)", stat, re.M)))
    return 0
