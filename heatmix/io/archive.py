"""The saved solution: one NumPy archive of arrays and a JSON header. docs/files.md defines it."""

import contextlib
import io
import json
from dataclasses import astuple, dataclass, replace
from importlib import metadata
from pathlib import Path
from typing import BinaryIO

import numpy as np

from heatmix.errors import InputError
from heatmix.io import archive_parts as parts
from heatmix.io import summary
from heatmix.io.archive_parts import Arrays, Entry, require
from heatmix.meshes.mesh import Mesh
from heatmix.problem import stored
from heatmix.problem.problem import Problem, given_keys, lost_keys, model_of, problem_from
from heatmix.runtime.libraries import PETSc
from heatmix.solution.discrete import DiscreteSolution
from heatmix.solution.noise import NoiseBands
from heatmix.solution.replay import as_answer
from heatmix.solution.report import Report
from heatmix.solution.verification import History
from heatmix.tables.file import TableFile

FORMAT_VERSION = 5
FILE_NAME = "solution.npz"

_PACKAGES = ("heatmix", "numpy", "scipy", "fenics-basix", "fenics-ffcx", "fenics-ufl", "mpi4py")
_DOLFINX = ("fenics-dolfinx", "dolfinx-solver-real")


@dataclass(frozen=True)
class Saved:
    """All that is kept of a solve, and so all that its pictures may draw on."""

    problem: Problem
    answer: DiscreteSolution
    report: Report
    history: History | None
    noise_bands: NoiseBands | None
    plan: "Saved | None" = None
    """The one that a simulation replays."""


def write_archive(path: Path | BinaryIO, saved: Saved) -> None:
    problem, (tables, functions) = stored.to_data(given_keys(saved.problem))
    arrays: Arrays = {
        f"table_{i}": np.frombuffer(table.text.encode(), np.uint8) for i, table in enumerate(tables)
    }
    header = {
        "format_version": FORMAT_VERSION,
        "versions": _versions(),
        "problem": problem,
        "tables": [{"name": table.name, "verbatim": table.verbatim} for table in tables],
        "functions": [
            parts.store_function(function, f"function_{i}", arrays)
            for i, function in enumerate(functions)
        ],
        "report": Report.to_dict(saved.report),  # without what a `Solution` derives from it
        "answer": None if saved.report.simulation else parts.store_answer(saved.answer, arrays),
    }
    given_mesh, solved_mesh = saved.answer.model.domain.mesh, saved.answer.scheme.mesh
    if given_mesh and solved_mesh:
        header["mesh"] = parts.store_mesh(given_mesh, "mesh", arrays)
        if solved_mesh.parents is not None:  # a replay may be on its plan's copy of the mesh
            header["refined_mesh"] = parts.store_mesh(solved_mesh, "refined_mesh", arrays)
    if temperatures := saved.answer.temperatures:
        header["temperatures"] = parts.store_temperatures(temperatures, solved_mesh, arrays)
    if saved.plan:
        write_archive(plan := io.BytesIO(), saved.plan)
        arrays["plan"] = np.frombuffer(plan.getvalue(), np.uint8)
    if saved.history:
        arrays["history"] = np.array(astuple(saved.history))
    if bands := saved.noise_bands:
        widths = [bands.widths[name] for name in saved.answer.model.heaters or bands.widths]
        arrays["noise_bands"] = np.array([bands.times, *widths])
    np.savez(path, allow_pickle=False, header=np.array(json.dumps(header)), **arrays)


def write_mesh(path: Path, mesh: Mesh) -> None:
    """A mesh alone, as a solution holds it."""
    arrays: Arrays = {}
    header = {"format_version": FORMAT_VERSION, "mesh": parts.store_mesh(mesh, "mesh", arrays)}
    np.savez(path, allow_pickle=False, header=np.array(json.dumps(header)), **arrays)


def read_mesh(path: Path) -> Mesh | None:
    try:
        with np.load(path, allow_pickle=False) as arrays:
            entry = json.loads(str(arrays["header"]))["mesh"]
            return parts.restore_mesh(entry, "mesh", dict(arrays))
    except Exception as error:  # as for a solution
        raise InputError(
            f"domain.mesh: {path} is not a mesh that heatmix saved ({type(error).__name__}: "
            f"{error}); copy it again, or name the mesh's own file"
        ) from None


def _versions() -> dict[str, str]:
    versions = {"petsc": ".".join(map(str, PETSc.Sys.getVersion()))}
    for package in (*_PACKAGES, *_DOLFINX):
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions


def read_archive(path: Path) -> Saved:
    path = path / FILE_NAME if path.is_dir() else path
    try:
        with path.open("rb") as file:
            return _read(file)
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


def _read(file: BinaryIO) -> Saved:
    with np.load(file, allow_pickle=False) as archive:
        # NumPy reads only as much as an array's header asks for, and so may miss the checksum.
        require(archive.zip.testzip() is None, "a checksum")
        arrays = dict(archive)
    header = json.loads(str(arrays["header"]))
    if header["format_version"] not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"it has format version {header['format_version']}, and this heatmix reads those "
            f"up to {FORMAT_VERSION}; upgrade heatmix"
        )
    return _restore(_migrated(header), arrays)


def _migrated(header: Entry) -> Entry:
    """The header as the present format has it."""
    if header["format_version"] == 1:
        epsilon = header["report"]["epsilon"]
        answer = {"epsilon": epsilon, "stepwise": False, "flux": False, "norms": {}}
        return header | {"tables": [], "answer": answer}
    if header["format_version"] == 2:
        return header | {"tables": [{"name": name, "verbatim": True} for name in header["tables"]]}
    return header


def _restore(header: Entry, arrays: Arrays) -> Saved:
    for name in arrays.keys() - {"header"}:
        numbers = arrays[name].dtype == float or arrays[name].dtype.kind in "iu"
        require(numbers and np.isfinite(arrays[name]).all(), name)
    tables = [
        TableFile(entry["name"], arrays[f"table_{i}"].tobytes().decode(), bool(entry["verbatim"]))
        for i, entry in enumerate(header["tables"])
    ]
    mesh, refined = (parts.restore_mesh(header.get(m), m, arrays) for m in ("mesh", "refined_mesh"))
    functions = [
        parts.restore_function(entry, f"function_{i}", arrays)
        for i, entry in enumerate(header.get("functions", ()))  # none before version 4
    ]
    keys = stored.from_data(header["problem"], stored.Attachments(tables, functions))
    problem = problem_from({"mesh": mesh, **keys})
    model = model_of(problem)
    report = Report(**header["report"])
    summary.as_text(report)  # fails on a figure that is not a number
    # What was chosen for the user. Before either could be, the order was 0 and the price as given.
    prices = {name: h["price"] or 1.0 for name, h in (report.heaters or {}).items() if "price" in h}
    model = model.with_costs(report.order or 0, prices)
    model = model.until(report.horizon or model.horizon)
    shown = parts.restore_temperatures(header.get("temperatures"), arrays, model, refined or mesh)
    plan = _read(io.BytesIO(arrays["plan"].tobytes())) if "plan" in arrays else None
    if report.simulation and shown:
        answer = as_answer(model, plan.answer if plan else None, shown)
    else:
        answer = parts.restore_answer(header["answer"], arrays, report, model, refined or mesh)
        answer = replace(answer, temperatures=shown)
    if {"initial", "capacity"} & set(lost_keys(problem)):
        answer = replace(answer, knows_first_guess=False)
    history = bands = None
    if "history" in arrays or (report.simulated_final_norm is not None and not report.simulation):
        history = History(*arrays["history"])
    if "noise_bands" in arrays:
        times, *widths = arrays["noise_bands"]
        bands = NoiseBands(times, dict(zip(model.heaters or model.probes, widths, strict=True)))
    return Saved(problem, answer, report, history, bands, plan)
