"""A mesh and an answer as entries of an archive, and back. A part that does not fit is refused."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.elements.basis import Basis
from heatmix.elements.field import AnyField, Field, GridBasis, as_product
from heatmix.elements.mesh_function import MeshFunction
from heatmix.formulations import WEAK, asked_for
from heatmix.formulations.scheme import Scheme
from heatmix.meshes.mesh import Group, Mesh
from heatmix.model.hamiltonian import POWERS
from heatmix.model.model import Model
from heatmix.model.plan import Plan
from heatmix.solution.discrete import DiscreteSolution
from heatmix.solution.report import Report
from heatmix.solution.temperatures import Temperatures
from heatmix.solvers.system import SolveResult

if TYPE_CHECKING:  # it imports DOLFINx
    from heatmix.elements.simplices import Simplices

type Arrays = dict[str, Array]
type Entry = dict[str, Any]
"""What the archive's header says of a part, as `json` reads it, with no types."""

_GROUP_KINDS = ("group", "facet_group", "interior_facet_group")
_SIMPLICES = ("points", "cells", "columns")


def require(sound: object, what: str) -> None:
    if not sound:
        raise ValueError(f"{what} is wrong")


def _are_indices(array: Array, count: int) -> bool:
    return array.dtype.kind in "iu" and 0 <= array.min(initial=0) <= array.max(initial=0) < count


def store_mesh(mesh: Mesh, prefix: str, arrays: Arrays) -> Entry:
    arrays |= {f"{prefix}_points": mesh.points, f"{prefix}_cells": mesh.cells}
    if mesh.parents is not None:
        arrays[f"{prefix}_parents"] = mesh.parents
    entry: Entry = {"name": mesh.name, "shape": mesh.shape, "numbering": mesh.numbering}
    for kind in _GROUP_KINDS:
        groups = getattr(mesh, f"{kind}s")
        arrays |= {f"{prefix}_{kind}_{i}": group.cells for i, group in enumerate(groups)}
        entry[f"{kind}s"] = [[group.name, group.number] for group in groups]
    return entry | {"warnings": list(mesh.warnings)}


def restore_mesh(entry: Entry | None, prefix: str, arrays: Arrays) -> Mesh | None:
    if entry is None:
        return None
    groups, facet_groups, interior_facet_groups = (
        tuple(
            Group(name, number, arrays[f"{prefix}_{kind}_{i}"])
            for i, (name, number) in enumerate(entry.get(f"{kind}s", ()))
        )
        for kind in _GROUP_KINDS
    )
    points, cells = arrays[f"{prefix}_points"], arrays[f"{prefix}_cells"]
    require(cells.ndim == points.ndim == 2 and _are_indices(cells, len(points)), prefix)
    parents = arrays[f"{prefix}_parents"] if prefix.endswith("refined_mesh") else None
    if parents is not None:
        count = len(arrays["mesh_cells"])
        require(parents.shape == cells.shape[:1] and _are_indices(parents, count), prefix)
    mesh = Mesh(
        entry["name"],
        entry["shape"],
        points,
        cells,
        entry["numbering"],
        groups,
        parents,
        facet_groups=facet_groups,
        interior_facet_groups=interior_facet_groups,
        warnings=tuple(entry.get("warnings", ())),
    )
    require(all(_are_indices(g.cells, len(mesh.boundary)) for g in facet_groups), prefix)
    return mesh


def store_function(function: MeshFunction, prefix: str, arrays: Arrays) -> Entry:
    arrays[f"{prefix}_values"] = function.values
    entry = {"degree": function.degree, "continuous": function.is_continuous}
    return entry | store_mesh(function.mesh, prefix, arrays)


def restore_function(entry: Entry, prefix: str, arrays: Arrays) -> MeshFunction:
    mesh, values = restore_mesh(entry, prefix, arrays), arrays[f"{prefix}_values"]
    assert mesh is not None
    require(len(values) == len(mesh.cells), prefix)
    return MeshFunction(mesh, entry["degree"], entry["continuous"], values)


def store_answer(answer: DiscreteSolution, arrays: Arrays) -> Entry:
    """What the report does not hold."""
    result = answer.result
    fields = {"adjoint": result.adjoint, "multiplier": result.multiplier, "flux": result.flux}
    arrays |= {name: field.coefficients for name, field in fields.items() if field is not None}
    if (simplices := answer.scheme.simplices) is not None:
        arrays |= {f"simplex_{name}": getattr(simplices, name) for name in _SIMPLICES}
    if result.adjoint.dofmap is not None:
        arrays["dofmap"] = result.adjoint.dofmap
    if answer.model.heaters:
        arrays["curves"] = np.vstack([result.curves[name] for name in answer.model.heaters])
    if result.plan is not None:
        arrays |= {"plan_knots": result.plan.knots, "plan_values": result.plan.values}
    return {
        "epsilon": answer.epsilon if np.isfinite(answer.epsilon) else None,
        "stepwise": bool(answer.scheme.stepwise),
        "flux": result.flux is not None,
        "norms": result.norms,
    }


def restore_answer(
    entry: Entry, arrays: Arrays, report: Report, model: Model, mesh: Mesh | None
) -> DiscreteSolution:
    scheme = _scheme(report, model, mesh, entry["stepwise"])
    if report.simplices is not None:
        scheme = replace(scheme, simplices=_simplices(arrays, model))
    bases = scheme.adjoint_bases
    curves = arrays.get("curves", np.zeros((0, bases[-1].size)))
    counts = [len(POWERS) if model.switches(heater) else 1 for heater in model.heaters.values()]
    require(curves.shape == (sum(counts), bases[-1].size), "curves")
    signals = [
        rows if len(rows) > 1 else rows[0]
        for rows in np.split(curves, np.cumsum(counts, dtype=int))[:-1]
    ]
    adjoint = _field("adjoint", arrays, scheme, bases)
    flux = None
    if entry["flux"]:
        shape = adjoint.coefficients.shape
        flux = replace(as_product(adjoint), coefficients=_shaped("flux", arrays, shape))
    plan = Plan(arrays["plan_knots"], arrays["plan_values"]) if "plan_knots" in arrays else None
    require(not plan or plan.values.shape == (len(model.heaters), len(plan.knots) - 1, 2), "plan")
    heaters: Entry = report.heaters or {}
    result = SolveResult(
        adjoint=adjoint,
        multiplier=_field("multiplier", arrays, scheme, scheme.state_bases),
        cost=report.cost,
        final_norm=report.final_norm,
        residual=report.residual,
        dofs=report.dofs,
        iterations=report.iterations,
        weighted_state_norm=report.weighted_state_norm,
        flux=flux,
        curves=dict(zip(model.heaters, signals, strict=True)),
        heater_costs={name: heaters[name]["cost"] for name in model.heaters},
        norms=dict(entry["norms"]),
        plan=plan,
    )
    epsilon = np.inf if entry["epsilon"] is None else float(entry["epsilon"])
    return DiscreteSolution(model, epsilon, scheme, result)


def store_temperatures(shown: Temperatures, solved: Mesh | None, arrays: Arrays) -> Entry:
    """`solved` is the mesh that the archive holds already."""
    scheme, field = shown.scheme, shown.field
    arrays["temperatures"] = field.coefficients
    entry = {
        "degrees": [int(degree) for degree in scheme.degrees],
        "grid": [nodes.tolist() for nodes in scheme.grid],
        "times": scheme.times.tolist(),
        "figures": shown.figures,
    }
    if scheme.mesh is not None and field.dofmap is not None:
        arrays["temperatures_dofmap"] = field.dofmap
        if scheme.mesh is not solved:
            return entry | {"mesh": store_mesh(scheme.mesh, "temperatures_refined_mesh", arrays)}
    return entry


def restore_temperatures(
    entry: Entry | None, arrays: Arrays, model: Model, solved: Mesh | None
) -> Temperatures | None:
    if entry is None:
        return None
    mesh = restore_mesh(entry.get("mesh"), "temperatures_refined_mesh", arrays) or solved
    grid, times = _grids(entry["grid"], entry["times"], model)
    scheme = Scheme(WEAK, "tensor", tuple(entry["degrees"]), grid, mesh, times, None, stepwise=True)
    own = {"dofmap": arrays["temperatures_dofmap"]} if mesh else {}
    field = _field("temperatures", arrays | own, scheme, scheme.state_bases)
    return Temperatures(scheme, as_product(field), entry["figures"])


def _grids(
    in_space: list[list[float]], in_time: list[float], model: Model
) -> tuple[tuple[Array, ...], Array]:
    grid, times = tuple(map(np.array, in_space)), np.array(in_time)
    limits = model.domain.bounds.limits[-1 - len(grid) :]
    for nodes, (low, high) in zip((*grid, times), limits, strict=True):
        ends = np.abs([nodes[0] - low, nodes[-1] - high]).max() <= 1e-6 * (high - low)
        require(ends and (np.diff(nodes) > 0).all(), "the grid")
    return grid, times


def _scheme(report: Report, model: Model, mesh: Mesh | None, stepwise: bool) -> Scheme:
    degrees = tuple(np.broadcast_to(report.degree, model.dimension + 1).tolist())
    grid, times = _grids(report.grid or [], report.times, model)
    if (formulation := asked_for(report.formulation, report.stabilisation)) is None:
        raise ValueError("the formulation is wrong")
    return Scheme(
        formulation, report.solver, degrees, grid, mesh, times, report.r, stepwise=stepwise
    )


def _simplices(arrays: Arrays, model: Model) -> "Simplices":
    from heatmix.elements.simplices import Simplices

    points, cells, columns = (arrays[f"simplex_{name}"] for name in _SIMPLICES)
    shapes = points.shape[1:], cells.shape[1:], columns.shape
    require(shapes == ((model.dimension + 1,), (model.dimension + 2,), (len(cells),)), "simplices")
    under = len(model.domain.mesh.cells) if model.domain.mesh else 1
    require(_are_indices(cells, len(points)) and _are_indices(columns, under), "simplices")
    return Simplices(points, cells, columns, model.domain.mesh)


def _dofmap(arrays: Arrays, cells: int, shape: str, degree: int) -> tuple[Indices, int]:
    """The unknowns of each cell, and how many there are."""
    from heatmix.elements.mesh_basis import lagrange

    dofmap = arrays["dofmap"]
    fits = dofmap.shape == (cells, lagrange(shape, degree).dim)
    require(fits and _are_indices(dofmap, count := dofmap.max() + 1), "dofmap")
    return dofmap, count


def _field(name: str, arrays: Arrays, scheme: Scheme, bases: tuple[Basis, ...]) -> AnyField:
    *axes, time = bases
    degree = scheme.degrees[0]
    if (simplices := scheme.simplices) is not None:
        from heatmix.elements.simplices import SimplexField

        dofmap, count = _dofmap(arrays, len(simplices.cells), simplices.shape, degree)
        return SimplexField(simplices, degree, dofmap, _shaped(name, arrays, (count,)))
    if (mesh := scheme.mesh) is None:
        shape = (time.size, *(axis.size for axis in axes))
        return Field(GridBasis(tuple(axes)), time, _shaped(name, arrays, shape))
    from heatmix.elements.mesh_basis import MeshBasis

    dofmap, count = _dofmap(arrays, len(mesh.cells), mesh.shape, degree)
    return Field(MeshBasis(mesh, degree, dofmap), time, _shaped(name, arrays, (time.size, count)))


def _shaped(name: str, arrays: Arrays, shape: tuple[int, ...]) -> Array:
    require(len(arrays[name]) == shape[0] and arrays[name].dtype == float, name)
    return arrays[name].reshape(shape)
