"""Build the system that a discretisation names, if it fits in memory."""

from collections.abc import Callable, Mapping
from typing import Protocol

from heatmix.formulations.scheme import Scheme
from heatmix.model.model import Model
from heatmix.runtime.krylov import collect_garbage
from heatmix.runtime.memory import require, require_countable
from heatmix.solvers.footprint import footprint
from heatmix.solvers.paper.tensor.system import TensorSystem
from heatmix.solvers.product.system import ProductSystem
from heatmix.solvers.system import DiscreteSystem, Request, SolveResult
from heatmix.spaces.build import space_of


class _Saddle(Protocol):
    def solve(self, model: Model) -> SolveResult: ...


class _ForEachEpsilon:
    """A `DiscreteSystem` whose matrices hold ε, and are built again when that changes."""

    def __init__(self, build: Callable[[float], _Saddle]) -> None:
        self._build, self._built = build, dict[float, _Saddle]()

    def solve(self, model: Model, request: Request) -> SolveResult:
        if request.epsilon not in self._built:
            self._built.clear()
            collect_garbage()
            self._built[request.epsilon] = self._build(request.epsilon)
        return self._built[request.epsilon].solve(model)


def build_system(model: Model, scheme: Scheme, options: Mapping[str, str | None]) -> DiscreteSystem:
    require(footprint(model, scheme), "the solve")
    require_countable(scheme.grid_unknowns, "unknowns")
    if model.nonlinear:  # no other solver knows those terms, so none is given them
        from heatmix.solvers.general.nonlinear_system import NonlinearSystem
        from heatmix.spaces.mesh_space import MeshSpace

        space = space_of(model, scheme)
        assert isinstance(space, MeshSpace)
        return NonlinearSystem(space, scheme.adjoint_bases[-1], options)
    if scheme.solver != "tensor":
        # These import DOLFINx.
        from heatmix.solvers.paper.cylinder.grid import OnGrid
        from heatmix.solvers.paper.cylinder.system import CylinderSystem
        from heatmix.solvers.paper.simplices.matrices import OnSimplices

        cells = OnGrid if scheme.simplices is None else OnSimplices
        return _ForEachEpsilon(lambda e: CylinderSystem(cells(model, e, scheme), scheme, options))
    if scheme.formulation.strong:
        return _ForEachEpsilon(lambda epsilon: TensorSystem(model, epsilon, scheme, options))
    return ProductSystem(space_of(model, scheme), scheme.adjoint_bases[-1], options)
