"""DOLFINx, imported after the libraries that it needs first, and a safe way to compile forms."""

import fcntl
import hashlib
import os
import platform
import re
import shutil
import sys
import sysconfig
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.errors import SolverError
from heatmix.runtime.installation import require_series
from heatmix.runtime.libraries import MPI, WORLD
from heatmix.runtime.ranks import share

# isort: split
import dolfinx
import dolfinx.fem.petsc
import ufl

__all__ = ["compile_form", "distributed_mesh", "dolfinx"]

require_series(dolfinx.__version__)

# FFCx would round small entries of its tables to zero, which stalls degree 9 at an error of 4e-5.
_EXACT_TABLES = {"table_rtol": 1e-15, "table_atol": 1e-18}
_VECTORISING = (
    *("-ftree-vectorize", "-march=native"),
    *("-fassociative-math", "-fno-signed-zeros", "-fno-trapping-math"),  # so that sums may be too
)
_compiled: set[str] = set()


def compile_form(form: ufl.Form) -> dolfinx.fem.Form:
    """Compile a UFL form, or fetch it from the cache."""
    (root, flags), signature = _cache(), form.signature()
    folder = root / signature[:32]
    jit = {"cache_dir": folder, "cffi_extra_compile_args": flags}
    options = {**_EXACT_TABLES, "scalar_type": np.float64}
    # Binding a form to its mesh is collective, so only the compiling may hold the lock.
    with _alone_in(folder) as intact, _compiler_found():
        if not intact or signature not in _compiled:
            dolfinx.jit.ffcx_jit(MPI.COMM_SELF, form, options, jit)
    _compiled.add(signature)
    return dolfinx.fem.form(
        form, form_compiler_options=options, jit_options=jit, jit_comm=MPI.COMM_SELF
    )


@contextmanager
def _compiler_found() -> Iterator[None]:
    """Put the environment's own gcc first on the PATH, as activating the environment would."""
    path = os.environ.get("PATH", os.defpath)
    if Path(sys.base_prefix, "conda-meta").is_dir():
        os.environ["PATH"] = f"{Path(sys.base_prefix, 'bin')}{os.pathsep}{path}"
    try:
        yield
    except Exception as error:
        compiler = (os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc").split()[0]
        if shutil.which(compiler) and Path(sysconfig.get_path("include"), "Python.h").exists():
            raise
        raise SolverError(
            f"compiling a form needs the C compiler {compiler} and Python's headers; on Debian or "
            "Ubuntu, install gcc and python3-dev"
        ) from error
    finally:
        os.environ["PATH"] = path


@cache
def _cache() -> tuple[Path, list[str]]:
    """The folder for compiled forms, and the compiler's flags.

    Vector instructions make assembly several times faster. The folder is named after the
    processor's, so that the unlike nodes of a cluster can share a home directory.
    """
    flags, features = ["-O2", "-g0"], platform.machine()
    description = Path("/proc/cpuinfo")
    if description.exists() and (found := re.search(r"^flags.*", description.read_text(), re.M)):
        flags, features = [*flags, *_VECTORISING], found[0]
    name = "forms-" + hashlib.sha256(features.encode()).hexdigest()[:12]
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "heatmix", name)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        folder = Path(tempfile.mkdtemp(prefix="heatmix-"))
    return folder, flags


@contextmanager
def _alone_in(folder: Path) -> Iterator[bool]:
    """Hold the lock of one form's folder, and tell if it is intact. If it is not, empty it.

    FFCx trusts what it finds: it waits in vain for a compilation that was interrupted, and loading
    a truncated library kills the process. So the lock, which dies with its process, holds a digest
    of what the last whole compilation left.
    """

    def files() -> list[Path]:
        return sorted(folder.glob("libffcx*"))

    def digest() -> bytes:
        parts = (p.name.encode() + (p.read_bytes() if p.suffix == ".so" else b"") for p in files())
        return hashlib.sha256(b"".join(parts)).digest()

    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "lock").open("a+b") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        lock.seek(0)
        recorded = lock.read()
        intact = recorded == digest()
        for path in () if intact else files():
            path.unlink()
        yield intact
        if (found := digest()) != recorded:
            lock.truncate(0)
            lock.write(found)


def distributed_mesh(
    cells: Indices, points: Array, element: ufl.AbstractFiniteElement, in_order: bool
) -> dolfinx.mesh.Mesh:
    """A DOLFINx mesh of cells that every rank knows, each keeping its index and its node order.

    With `in_order`, each rank takes its `ranks.share` of the cells, which may be none. Otherwise
    a graph partitioner divides them.
    """

    def stay(*_: object) -> object:
        destinations = np.full((len(mine), 1), WORLD.rank, np.int32)
        return dolfinx.graph.adjacencylist(destinations)._cpp_object

    mine = np.ascontiguousarray(cells[share(len(cells))], dtype=np.int64)
    partitioner = stay if in_order and WORLD.size > 1 else None
    return dolfinx.mesh.create_mesh(WORLD, mine, element, points[share(len(points))], partitioner)
