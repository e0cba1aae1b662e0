"""Build the system that a scheme names, if it fits in memory."""

from collections.abc import Mapping
from dataclasses import replace
from math import prod

from heatmix.elements.footprint import mesh_bytes, space_bytes
from heatmix.formulations.discretisation import Discretisation
from heatmix.formulations.strong import AdjointOperator
from heatmix.model.model import Model
from heatmix.runtime.memory import require
from heatmix.solvers.footprint import cylinder_bytes, tensor_bytes
from heatmix.solvers.system import SolveResult, System
from heatmix.solvers.tensor.modal import has_constant_coefficients
from heatmix.solvers.tensor.system import TensorSystem
from heatmix.solvers.weak_product import RESTART, WeakProductSystem
from heatmix.spaces.box_space import BoxSpace, separates

# DOLFINx takes a second to import, so it is imported only on the paths that use it.


def uses_dolfinx(model: Model, scheme: Discretisation) -> bool:
    return scheme.solver != "tensor" or scheme.mesh is not None or _needs_grid_mesh(model, scheme)


def _needs_grid_mesh(model: Model, scheme: Discretisation) -> bool:
    """Whether II on a box needs sparse factorisations, because its axes do not separate."""
    return (
        scheme.formulation == "II" and not separates(model) and len(set(scheme.degrees[:-1])) == 1
    )


def footprint(model: Model, scheme: Discretisation) -> float:
    """An estimate of the bytes that the solve takes."""
    if scheme.solver != "tensor":
        return cylinder_bytes(scheme)
    *bases, time = scheme.adjoint_bases
    if scheme.formulation != "II":
        plain = has_constant_coefficients(model, AdjointOperator.of(model, scheme.formulation))
        curved = any(model.interfaces(window.support).curved for window in model.windows)
        return tensor_bytes(scheme, curved or not plain)
    lengths = len(set((time.widths / model.horizon).round(10)))
    shifts = lengths * (time.degree + 1) if time.family.kind == "discontinuous" else time.size
    demands = (scheme.degrees[0], 2 * shifts, RESTART / 4 + 20 * time.size)
    if scheme.mesh is not None:
        return mesh_bytes(scheme.mesh, *demands)
    if _needs_grid_mesh(model, scheme):
        return space_bytes(prod(basis.size for basis in bases), model.dimension, *demands)
    return tensor_bytes(scheme, sampled=False)


def build_system(
    model: Model, epsilon: float, scheme: Discretisation, options: Mapping[str, str | None]
) -> System:
    require(footprint(model, scheme), "the solve")
    *bases, time = scheme.adjoint_bases
    if scheme.solver != "tensor":
        from heatmix.solvers.cylinder.system import CylinderSystem

        return CylinderSystem(model, epsilon, scheme, options)
    if scheme.formulation != "II":
        return TensorSystem(model, epsilon, scheme, options)
    if not uses_dolfinx(model, scheme):
        return WeakProductSystem(BoxSpace(model, bases), epsilon, time, options)
    from heatmix.elements.meshing import grid_mesh
    from heatmix.spaces.mesh_space import MeshSpace

    space = MeshSpace(model, scheme.mesh or grid_mesh(scheme.grid), scheme.degrees[0])
    system = WeakProductSystem(space, epsilon, time, options)
    return system if scheme.mesh else _OnGrid(system, scheme)


class _OnGrid:
    """A system on the mesh of a box, whose fields come back as products, like all on a box."""

    def __init__(self, system: System, scheme: Discretisation) -> None:
        self._system, self._bases = system, scheme.adjoint_bases[:-1]

    def solve(self, model: Model) -> SolveResult:
        from heatmix.elements.meshing import on_grid

        result = self._system.solve(model)
        adjoint, multiplier = (on_grid(f, self._bases) for f in (result.adjoint, result.multiplier))
        return replace(result, adjoint=adjoint, multiplier=multiplier)
