"""The saved solution: one NumPy archive of arrays and a JSON header. docs/files.md defines it."""

import contextlib
import json
from dataclasses import astuple, dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.field import Field, GridBasis
from heatmix.errors import InputError
from heatmix.formulations import FORMULATIONS
from heatmix.formulations.discretisation import Discretisation
from heatmix.io import summary
from heatmix.meshes.mesh import Group, Mesh
from heatmix.problem import stored
from heatmix.problem.problem import Problem, given_keys, model_of
from heatmix.runtime.libraries import PETSc
from heatmix.solution.discrete import DiscreteSolution
from heatmix.solution.report import Report
from heatmix.solution.verification import History
from heatmix.solvers.system import SolveResult

FORMAT_VERSION = 1
FILE_NAME = "solution.npz"

_PACKAGES = ("heatmix", "numpy", "scipy", "fenics-basix", "fenics-ffcx", "fenics-ufl", "mpi4py")
_DOLFINX = ("fenics-dolfinx", "dolfinx-solver-real")
_FIELDS = ("adjoint", "multiplier")
_GROUP_KINDS = ("group", "facet_group", "interior_facet_group")


@dataclass(frozen=True)
class Saved:
    problem: Problem
    answer: DiscreteSolution
    report: Report
    history: History | None


def check_storable(problem: Problem) -> None:
    """The control cannot be evaluated without its region and weight, so those have to be text."""
    stored.check_storable(given_keys(problem))


def write_archive(path: Path, saved: Saved) -> None:
    result, mesh = saved.answer.result, saved.answer.scheme.mesh
    arrays = {name: getattr(result, name).coefficients for name in _FIELDS}
    if saved.history:
        arrays["history"] = np.array(astuple(saved.history))
    keys = given_keys(saved.problem)
    header = {
        "format_version": FORMAT_VERSION,
        "versions": _versions(),
        "problem": stored.to_data(keys),
        "report": saved.report.to_dict(),
    }
    if mesh is not None:
        header["mesh"] = _store_mesh(keys["mesh"], "mesh", arrays)
        if mesh is not keys["mesh"]:
            header["refined_mesh"] = _store_mesh(mesh, "refined_mesh", arrays)
        arrays["dofmap"] = result.adjoint.space.dofmap  # type: ignore[attr-defined]
    np.savez(path, allow_pickle=False, header=np.array(json.dumps(header)), **arrays)


def _versions() -> dict[str, str]:
    versions = {"petsc": ".".join(map(str, PETSc.Sys.getVersion()))}
    for package in (*_PACKAGES, *_DOLFINX):
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions


def _store_mesh(mesh: Mesh, prefix: str, arrays: dict[str, Array]) -> dict[str, Any]:
    arrays |= {f"{prefix}_points": mesh.points, f"{prefix}_cells": mesh.cells}
    if mesh.parents is not None:
        arrays[f"{prefix}_parents"] = mesh.parents
    entry: dict[str, Any] = {"name": mesh.name, "shape": mesh.shape, "numbering": mesh.numbering}
    for kind in _GROUP_KINDS:
        groups = getattr(mesh, f"{kind}s")
        arrays |= {f"{prefix}_{kind}_{i}": group.cells for i, group in enumerate(groups)}
        entry[f"{kind}s"] = [[group.name, group.number] for group in groups]
    return entry | {"warnings": list(mesh.warnings)}


def _restore_mesh(header: dict[str, Any], prefix: str, arrays: dict[str, Array]) -> Mesh | None:
    if (entry := header.get(prefix)) is None:
        return None
    groups, facet_groups, interior_facet_groups = (
        tuple(
            Group(name, number, arrays[f"{prefix}_{kind}_{i}"])
            for i, (name, number) in enumerate(entry.get(f"{kind}s", ()))
        )
        for kind in _GROUP_KINDS
    )
    points, cells = arrays[f"{prefix}_points"], arrays[f"{prefix}_cells"]
    _require(cells.ndim == points.ndim == 2 and _are_indices(cells, len(points)), prefix)
    parents = arrays[f"{prefix}_parents"] if prefix == "refined_mesh" else None
    if parents is not None:
        count = len(arrays["mesh_cells"])
        _require(parents.shape == cells.shape[:1] and _are_indices(parents, count), prefix)
    name, shape, numbering = entry["name"], entry["shape"], entry["numbering"]
    notes = tuple(entry.get("warnings", ()))
    return Mesh(
        name,
        shape,
        points,
        cells,
        numbering,
        groups,
        parents,
        facet_groups=facet_groups,
        interior_facet_groups=interior_facet_groups,
        warnings=notes,
    )


def read_archive(path: Path) -> Saved:
    path = path / FILE_NAME if path.is_dir() else path
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            # NumPy reads only as much as an array's header asks for, and so may miss the checksum.
            _require(archive.zip.testzip() is None, "a checksum")
            arrays = dict(archive)
        header = json.loads(str(arrays["header"]))
        if header["format_version"] != FORMAT_VERSION:
            raise InputError(
                f"it has format version {header['format_version']}, and this heatmix reads version "
                f"{FORMAT_VERSION}; upgrade heatmix"
            )
        return _restore(header, arrays)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except FileNotFoundError:
        raise InputError(
            f"{path}: no saved solution is there; give the folder of save() or --out"
        ) from None
    except Exception as error:  # what zipfile, zlib and NumPy raise on damage has no common base
        raise InputError(
            f"{path}: it is damaged, or not a saved solution ({type(error).__name__}: {error}); "
            "copy or save it again"
        ) from None


def _require(sound: Any, what: str) -> None:
    if not sound:
        raise ValueError(f"{what} is wrong")


def _are_indices(array: Array, count: int) -> bool:
    return array.dtype.kind in "iu" and 0 <= array.min(initial=0) <= array.max(initial=0) < count


def _restore(header: dict[str, Any], arrays: dict[str, Array]) -> Saved:
    for name in arrays.keys() - {"header"}:
        numbers = arrays[name].dtype == float or arrays[name].dtype.kind in "iu"
        _require(numbers and np.isfinite(arrays[name]).all(), name)
    mesh = _restore_mesh(header, "mesh", arrays)
    problem = Problem(mesh=mesh, **stored.from_data(header["problem"]))
    report, model = Report(**header["report"]), model_of(problem)
    mesh = _restore_mesh(header, "refined_mesh", arrays) or mesh
    degrees = tuple(np.broadcast_to(report.degree, model.dimension + 1).tolist())
    grid = tuple(map(np.array, report.grid or ()))
    for nodes, (low, high) in zip(
        (*grid, np.array(report.times)), model.bounds.limits[-1 - len(grid) :], strict=True
    ):
        ends = np.abs([nodes[0] - low, nodes[-1] - high]).max() <= 1e-6 * (high - low)
        _require(ends and (np.diff(nodes) > 0).all(), "the grid")
    summary.as_text(report)  # fails on a figure that is not a number
    scheme = Discretisation(
        FORMULATIONS[report.formulation],
        report.solver,
        degrees,
        grid,
        mesh,
        np.array(report.times),
        report.r,
    )
    fields, bases = [], (scheme.adjoint_bases, scheme.state_bases)
    for name, (*axes, time) in zip(_FIELDS, bases, strict=True):
        space: Any = GridBasis(tuple(axes))
        shape = (time.size, *(axis.size for axis in axes))
        if mesh is not None:
            from heatmix.elements.mesh_basis import MeshBasis, lagrange

            dofmap, functions = arrays["dofmap"], lagrange(mesh.shape, degrees[0]).dim
            space, shape = MeshBasis(mesh, degrees[0], dofmap), (*shape, dofmap.max() + 1)
            fits = dofmap.shape == (len(mesh.cells), functions)
            _require(fits and _are_indices(dofmap, shape[-1]), "dofmap")
        _require(len(arrays[name]) == time.size and arrays[name].dtype == float, name)
        fields.append(Field(space, time, arrays[name].reshape(shape)))
    figures = (report.cost, report.final_norm, report.residual, report.dofs, report.iterations)
    epsilon = np.inf if report.epsilon is None else report.epsilon
    answer = DiscreteSolution(model, epsilon, scheme, SolveResult(fields[0], fields[1], *figures))
    simulated = "history" in arrays or report.simulated_final_norm is not None
    return Saved(problem, answer, report, History(*arrays["history"]) if simulated else None)
