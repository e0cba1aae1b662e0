"""The one place that imports MPI and PETSc, since their order of import matters."""

from typing import Any

import numpy as np

from heatmix.errors import InstallationError
from heatmix.runtime.failure import together, watch_exit
from heatmix.runtime.installation import load_build

load_build()

from mpi4py import MPI  # noqa: E402

with together():  # starting PETSc is collective
    from petsc4py import PETSc

if PETSc.ScalarType is not np.float64:
    raise InstallationError(
        f"heatmix needs a PETSc of real numbers in double precision, and this one has "
        f"{PETSc.ScalarType.__name__}; with conda, install 'petsc=*=real*'"
    )

__all__ = ["MPI", "PETSc", "WORLD"]

WORLD: Any = MPI.COMM_WORLD

if WORLD.size > 1:
    watch_exit()  # ahead of petsc4py's own exit handler, which is collective
