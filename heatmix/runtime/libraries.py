"""The one place that imports MPI and PETSc, since their order of import matters."""

from importlib import import_module
from importlib.util import find_spec
from typing import Any

from heatmix.runtime.failure import together, watch_exit

# The wheel of DOLFINx has to load its own MPI first. Other builds have no such module.
if find_spec("dolfinx_solver"):
    import_module("dolfinx_solver")

from mpi4py import MPI  # noqa: E402

with together():  # starting PETSc is collective
    from petsc4py import PETSc

__all__ = ["MPI", "PETSc", "WORLD"]

WORLD: Any = MPI.COMM_WORLD

if WORLD.size > 1:
    watch_exit()  # ahead of petsc4py's own exit handler, which is collective
