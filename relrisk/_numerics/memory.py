"""How much memory this process may still take."""

import math
import mmap
import os
from collections.abc import Iterator
from pathlib import Path

_PROC, _CGROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")
_SMALL = 2**24  # bytes that are not worth reading the limits for


def check_memory(n_rows: int, n_columns: int, advice: str, copies: int = 1) -> None:
    """NumPy would grant the matrix, and the system would end the process as it filled."""
    size = 8 * n_rows * n_columns * copies
    limits = [(_installed(), "this machine has")]
    if size > _SMALL:
        limits += [(room, "this process's limit leaves") for room in _process_room()]
        limits += [(room, "this container's limit leaves") for room in _container_room()]
    room, holder = min(limits)
    if size > room:
        raise ValueError(
            f"{n_rows:,} rows of {n_columns:,} columns need {size / 2**30:,.2f} GiB of memory, and "
            f"{holder} {max(room, 0) / 2**30:,.2f}. {advice}"
        )


def _installed() -> float:
    try:
        size = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows, where NumPy raises MemoryError
        size = 0
    return size if size > 0 else math.inf


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text().splitlines()
    except OSError:  # not Linux, or no such limit
        return []


def _used(field: int) -> int:
    return sum(int(line.split()[field]) for line in _lines(_PROC / "statm")) * mmap.PAGESIZE


def _process_room() -> Iterator[float]:
    """Under `ulimit -v` and `ulimit -d`."""
    for line in _lines(_PROC / "limits"):
        for name, field in (("Max address space", 0), ("Max data size", 5)):
            if line.startswith(name) and (soft := line.removeprefix(name).split()[0]).isdigit():
                yield int(soft) - _used(field)


def _container_room() -> Iterator[float]:
    """Under the process's control group and those above it, as Docker and Slurm set them."""
    for line in _lines(_PROC / "cgroup"):
        _, controllers, place = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        file = "memory.limit_in_bytes" if controllers else "memory.max"  # version 1 or 2
        group = Path(place.lstrip("/"))
        for folder in (group, *group.parents):
            for limit in _lines(_CGROUPS / controllers / folder / file):
                if limit.isdigit():
                    yield int(limit) - (_used(1) - _used(2))  # mapped files can be given back
