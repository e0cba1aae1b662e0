"""Refuse work that would not fit in memory, before the memory is taken."""

import os
import resource
from functools import cache
from pathlib import Path

from heatmix.errors import TooLargeError
from heatmix.runtime.libraries import MPI, WORLD
from heatmix.runtime.ranks import broadcast

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def budget() -> float:
    """The bytes that the whole run may use: a fifth is left for Python and the system."""
    node = float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in map(Path, _CONTAINER_LIMITS):
        if path.is_file() and (text := path.read_text().strip()).isdigit():
            node = min(node, float(text))
    neighbours = WORLD.Split_type(MPI.COMM_TYPE_SHARED)
    rank = node / int(neighbours.size)
    neighbours.Free()
    if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
        rank = min(rank, address_space / 2)  # libraries map much that they never touch
    return broadcast(0.8 * rank * int(WORLD.size))


def require(needed: float, what: str) -> None:
    """Raise TooLargeError unless `needed` bytes, over all ranks, fit."""
    if needed > budget():
        raise TooLargeError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, and {budget() / 1e9:,.1f} GB "
            "can be used here; lower method.cells, method.steps or method.degree, raise "
            "method.tolerance, or run on more machines"
        )
