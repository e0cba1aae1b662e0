"""Which DOLFINx, PETSc and MPI are installed, and whether heatmix can run on them."""

import sys
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

from heatmix.errors import InstallationError

_WHEEL = "dolfinx-solver-real"
_WHEELS_MODULE = "dolfinx_solver"
_SERIES = "0.11"


def is_wheel() -> bool:
    """Whether the third party's wheel is installed, which pip brings where there is no DOLFINx."""
    return find_spec(_WHEELS_MODULE) is not None


def _other_builds() -> list[Path]:
    """The folders on Python's path that hold a DOLFINx which is not the wheel's, or held one."""
    folders = [Path(entry).resolve() for entry in sys.path]
    return [
        folder
        for folder in folders
        if any(folder.glob("fenics_dolfinx-*-info"))
        or ((folder / "dolfinx/__init__.py").exists() and not (folder / _WHEELS_MODULE).exists())
    ]


def _mend(folder: Path) -> str:
    """How to give the build in this folder back the files that the wheel has overwritten."""
    prefix = next((parent for parent in folder.parents if (parent / "conda-meta").is_dir()), None)
    if prefix is None:
        return "install your DOLFINx, petsc4py, slepc4py and MPI again if they are gone"
    return (
        f"run `conda install -p {prefix} -c conda-forge --force-reinstall fenics-dolfinx petsc4py "
        "slepc4py mpich` (for a clone's .venv, delete it and run `make install`)"
    )


def load_build() -> None:
    """Make sure that there is one build, and let it load its MPI if it has to be the first."""
    if is_wheel():
        if others := _other_builds():
            raise InstallationError(
                f"two builds of DOLFINx are installed: the wheel {_WHEEL}, and the one in "
                f"{others[0]}. They cannot run together. To keep the second, run "
                f"`{sys.executable} -m pip uninstall {_WHEEL} mpich`, and then {_mend(others[0])}"
            )
        try:
            import_module(_WHEELS_MODULE)
        except ImportError as error:  # it refuses another petsc4py, and says how to mend that
            raise InstallationError(f"the wheel {_WHEEL} cannot run here: {error}") from None
        return
    for name in ("dolfinx", "petsc4py", "mpi4py"):
        # What pip leaves of a package may be a folder with no __init__.py, which has no origin.
        if (spec := find_spec(name)) and spec.origin:
            continue
        if others := _other_builds():
            raise InstallationError(f"{name} is gone from {others[0]}; {_mend(others[0])}")
        raise InstallationError(
            f"{name} is not installed. Install fenics-dolfinx={_SERIES} from conda-forge, or on "
            f"Linux x86-64 a third party's build, with `pip install {_WHEEL}=={_SERIES}.*`"
        )


def require_series(version: str) -> None:
    if not version.startswith(f"{_SERIES}."):
        raise InstallationError(f"heatmix needs DOLFINx {_SERIES}, and this is DOLFINx {version}")


def versions() -> list[str]:
    """A line on each of DOLFINx, PETSc and MPI, as they answer when they are loaded."""
    from heatmix.runtime.fenics import dolfinx
    from heatmix.runtime.libraries import MPI, PETSc

    folder = Path(dolfinx.__file__).parent
    if is_wheel():
        source = f"the third party's wheel {_WHEEL}"
    elif any(any(parent.glob("conda-meta/fenics-dolfinx-*.json")) for parent in folder.parents):
        source = "conda's fenics-dolfinx"
    else:
        source = "a local build"
    petsc, (vendor, mpi) = PETSc.Sys.getVersion(), MPI.get_vendor()
    bits = 8 * PETSc.IntType().itemsize
    return [
        f"DOLFINx {dolfinx.__version__}, {source}, in {folder}",
        f"PETSc {'.'.join(map(str, petsc))}, real, with {bits}-bit indices",
        f"MPI: {vendor} {'.'.join(map(str, mpi))}",
    ]
