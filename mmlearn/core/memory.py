"""How much memory this process may use."""

import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path


def memory_limit() -> float:
    """In bytes: the least of the machine's memory, a cgroup's cap and the address space left.

    Slurm's --mem and containers set a cgroup's cap, and `ulimit -v` caps the address space.
    """
    if sys.platform == "win32":
        return math.inf
    import resource

    page = os.sysconf("SC_PAGE_SIZE")
    limits = [os.sysconf("SC_PHYS_PAGES") * page, *cgroup_caps(Path("/"))]
    address_space, _ = resource.getrlimit(resource.RLIMIT_AS)
    if address_space != resource.RLIM_INFINITY:
        mapped = _read(Path("/proc/self/statm")).split() or ["0"]
        limits.append(max(0, address_space - int(mapped[0]) * page))
    return min(limits)


def memory_in_use() -> int:
    """The bytes of this process that no file backs, or 0 where the system does not say."""
    pages = _read(Path("/proc/self/statm")).split()
    return (int(pages[1]) - int(pages[2])) * os.sysconf("SC_PAGE_SIZE") if pages else 0


def cgroup_caps(root: Path) -> Iterator[int]:
    """The caps of this process's cgroup and of those above it, in version 1 or 2."""
    for line in _read(root / "proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers in ("", "memory"):
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            own = Path(group.lstrip("/"))
            for folder in (own, *own.parents):
                cap = _read(root / "sys/fs/cgroup" / controllers / folder / name).strip()
                if cap.isdigit():
                    yield int(cap)


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
