"""The setting of every public computation."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cache

from threadpoolctl import ThreadpoolController

from heatmix.runtime.failure import together

_thread_pools = cache(ThreadpoolController)


@contextmanager
def working() -> Iterator[None]:
    """Ranks fail together and use one thread each.

    NumPy, SciPy and PETSc each bring a pool of BLAS threads, and the three would fight for the
    cores. A user who sets the number of threads keeps it.
    """
    asked = os.environ.get("OPENBLAS_NUM_THREADS", "")  # which a BLAS on OpenMP does not read
    threads = int(asked) if asked.isdecimal() else 1
    chosen = "OMP_NUM_THREADS" in os.environ
    with together(), nullcontext() if chosen else _thread_pools().limit(limits=max(threads, 1)):
        yield
