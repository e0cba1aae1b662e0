"""Refuse work that would not fit in memory or in PETSc's integers, before it begins."""

import os
import resource
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import numpy as np

from heatmix.errors import SolverError, TooLargeError
from heatmix.runtime.libraries import MPI, WORLD, PETSc
from heatmix.runtime.ranks import broadcast

_LESS = "lower method.cells, method.steps or method.degree, raise method.tolerance"


def cgroup_limit(root: Path = Path("/")) -> float:
    """The least limit on memory of this process's control group and of those above it.

    A scheduler or systemd limits a group deep in the tree, and a container the top of it.
    """
    limits = [np.inf]
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            # Version 2 of the interface names no controller.
            top, file = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
            group = Path(name.lstrip("/"))
            for folder in (group, *group.parents):
                with suppress(OSError, ValueError):  # no such file, or "max"
                    limits.append(int((root / "sys/fs/cgroup" / top / folder / file).read_text()))
    return float(min(limits))


def _process_limit() -> float:
    """What `ulimit -v` and `ulimit -d` leave. The libraries' own mappings count toward both."""
    address_space, data = (
        np.inf if soft == resource.RLIM_INFINITY else soft
        for soft, _ in map(resource.getrlimit, (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    )
    with suppress(OSError):
        data -= int(Path("/proc/self/statm").read_text().split()[5]) * resource.getpagesize()
    return max(min(address_space / 2, data), 0.0)


@cache
def budget() -> float:
    """The bytes that the whole run may use: a fifth is left for Python and the system."""
    node = min(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), cgroup_limit())
    neighbours = WORLD.Split_type(MPI.COMM_TYPE_SHARED)
    rank = min(node / int(neighbours.size), _process_limit())
    neighbours.Free()
    return broadcast(0.8 * rank * int(WORLD.size))


def require(needed: float, what: str) -> None:
    """Raise TooLargeError unless `needed` bytes, over all ranks, fit."""
    if needed > budget():
        raise TooLargeError(
            f"{what} needs about {needed / 1e9:,.2f} GB of memory, and {budget() / 1e9:,.2f} GB "
            f"can be used here; {_LESS}, or run on more machines"
        )


def require_countable(count: float, what: str) -> None:
    """Raise TooLargeError on all ranks if any rank's count would wrap around in PETSc."""
    most, count = np.iinfo(PETSc.IntType).max, WORLD.allreduce(float(count), MPI.MAX)
    if count > most:
        raise TooLargeError(
            f"there would be {count:,.0f} {what}, and this PETSc counts only to {most:,}; "
            f"{_LESS}, or use a PETSc with 64-bit indices"
        )


@contextmanager
def exhaustion_reported() -> Iterator[None]:
    """Turn running out of memory into an error after which an earlier answer can be given.

    On several ranks it may strike one alone, and then the run can only be ended.
    """
    try:
        yield
    except MemoryError:
        if WORLD.size > 1:
            raise
        raise SolverError(f"the memory ran out; {_LESS}, or allow more memory") from None
