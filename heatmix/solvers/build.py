"""Build the system that a discretisation names, if it fits in memory."""

from collections.abc import Mapping

from heatmix.formulations.discretisation import Discretisation
from heatmix.model.model import Model
from heatmix.runtime.memory import require
from heatmix.solvers.footprint import footprint
from heatmix.solvers.product.system import ProductSystem
from heatmix.solvers.system import System
from heatmix.solvers.tensor.system import TensorSystem
from heatmix.spaces.build import space_of


def build_system(
    model: Model, epsilon: float, scheme: Discretisation, options: Mapping[str, str | None]
) -> System:
    require(footprint(model, scheme), "the solve")
    if scheme.solver != "tensor":
        from heatmix.solvers.cylinder.system import CylinderSystem  # it imports DOLFINx

        return CylinderSystem(model, epsilon, scheme, options)
    if scheme.formulation.strong:
        return TensorSystem(model, epsilon, scheme, options)
    return ProductSystem(space_of(model, scheme), epsilon, scheme.adjoint_bases[-1], options)
