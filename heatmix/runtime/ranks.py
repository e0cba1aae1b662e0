"""Share work among MPI ranks, and bring its results together."""

from collections.abc import Callable, Iterator
from math import prod
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from heatmix.arrays import Array
from heatmix.errors import HeatmixError
from heatmix.runtime.failure import together
from heatmix.runtime.libraries import MPI, WORLD


def is_root() -> bool:
    return bool(WORLD.rank == 0)


def share(count: int, rank: int | None = None) -> slice:
    """The part of `count` items that falls to a rank, by default this one. It may be empty."""
    rank = WORLD.rank if rank is None else rank
    return slice(-(-count * rank // WORLD.size), -(-count * (rank + 1) // WORLD.size))


def allreduce(value: ArrayLike) -> Any:
    """The sum over the ranks of a number or an array."""
    if WORLD.size == 1:
        return value
    summed = np.array(value, dtype=float, order="C")
    WORLD.Allreduce(MPI.IN_PLACE, summed)
    return summed if summed.ndim else float(summed)


def largest(values: Array) -> float:
    """The largest entry on any rank."""
    mine = float(values.max(initial=-np.inf))
    return mine if WORLD.size == 1 else float(WORLD.allreduce(mine, MPI.MAX))


def allgather(part: Array, axis: int = 0) -> Array:
    """The ranks' parts, concatenated, on every rank."""
    return part if WORLD.size == 1 else np.concatenate(WORLD.allgather(part), axis=axis)


def broadcast[T](value: T) -> T:
    """The first rank's value, so that rounding cannot lead ranks to different decisions."""
    return value if WORLD.size == 1 else WORLD.bcast(value)


def blocks_in_turn(part: Array, axis: int, count: int) -> Iterator[tuple[slice, Array]]:
    """Yield each rank's share of an array that has `count` entries along `axis`."""
    for rank in range(WORLD.size):
        rows = share(count, rank)
        shape = (*part.shape[:axis], rows.stop - rows.start, *part.shape[axis + 1 :])
        block = np.ascontiguousarray(part) if rank == WORLD.rank else np.empty(shape, part.dtype)
        if prod(shape):
            WORLD.Bcast(block, root=rank)
        yield rows, block


def on_root[T](action: Callable[[], T]) -> T:
    """Run on the first rank alone. Its result, or its error, reaches every rank."""
    result, failure = None, None
    with together():
        if is_root():
            try:
                result = action()
            except HeatmixError as error:
                failure = error
        result, failure = broadcast((result, failure))
    if failure:
        raise failure
    return cast(T, result)
