"""Formulation II on space ⊗ time: from a model's data to the fields and figures."""

from collections.abc import Mapping

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.basis import Basis
from heatmix.elements.contraction import along
from heatmix.elements.field import Field, as_product
from heatmix.model.model import Model
from heatmix.optimiser.dual import Dual, Iterate
from heatmix.optimiser.minimiser import Minimiser
from heatmix.optimiser.newton import Newton
from heatmix.runtime.ranks import allreduce
from heatmix.solvers.product.evolution import Loads
from heatmix.solvers.product.inputs import Curve
from heatmix.solvers.system import Request, SolveResult
from heatmix.spaces.loads import load_of, space_time_load
from heatmix.spaces.space import START, Space


class ProductSystem:
    """It serves any ε, and any initial state, source and target."""

    def __init__(self, space: Space, time: Basis, options: Mapping[str, str | None]) -> None:
        self._space, self._time, self._own_rtol = space, time, "ksp_rtol" in options
        self.dual = Dual(space, time)
        self._newton = Newton(self.dual, options)
        self._given: tuple[Model, Loads, Array, tuple[float, ...]] | None = None

    def _data(self, model: Model) -> tuple[Loads, Array, tuple[float, ...]]:
        """The given loads, the numbers that are asked for, and what those leave out."""
        if self._given is None or self._given[0] is not model:
            space, time = self._space, self._time
            start = load_of(space, model.equation.capacity * model.initial)
            loads = Loads(along(time.table(START).T, start, 0))
            for support, function in model.loads:
                loads.add(support, space_time_load(space, function, time, support))
            pairs = zip(self.dual.outputs, model.outputs, strict=True)
            wanted, rests = zip(*(each.wanted(output) for each, output in pairs), strict=True)
            self._given = model, loads, np.concatenate(wanted), rests
        return self._given[1:]

    def _penalties(self, model: Model, epsilon: float) -> Array:
        return self.dual.spread([output.penalty or epsilon for output in model.outputs])

    def solve(self, model: Model, request: Request) -> SolveResult:
        dual, (given, wanted, rests) = self.dual, self._data(model)
        penalties, self._newton.iterations = self._penalties(model, request.epsilon), 0
        z = None
        if request.guess is not None and (self._newton.bounded or request.tolerance):
            state, epsilon = as_product(request.guess[0]), request.guess[1]
            observed = np.concatenate([output.observe_field(state) for output in dual.outputs])
            z = (wanted - observed) / self._penalties(model, epsilon)
        tolerance = None if self._own_rtol else request.tolerance
        found = Minimiser(self._newton, given, wanted, penalties, tolerance).solve(z)
        return self._result(model, found, dual.split(wanted - found.observed), rests)

    def _field(self, u: Array) -> Field:
        return Field(self._space.basis, self._time, self._space.coefficients(u))

    def _result(
        self, model: Model, found: Iterate, misses: list[Array], rests: tuple[float, ...]
    ) -> SolveResult:
        dual, flux = self.dual, found.adjoint.flux
        norms = {
            output.figure: float(np.sqrt(abs(allreduce(each.signs @ miss**2) + rest)))
            for output, each, miss, rest in zip(
                model.outputs, dual.outputs, misses, rests, strict=True
            )
        }
        heaters = [
            pair for pair in zip(dual.inputs, found.seen, strict=True) if isinstance(pair[0], Curve)
        ]
        return SolveResult(
            adjoint=self._field(found.adjoint.values),
            multiplier=self._field(found.state),
            cost=found.cost,
            final_norm=norms.pop("final_norm", None),
            residual=None,
            dofs=2 * self._space.unknowns * self._time.size,
            iterations=self._newton.iterations,
            flux=None if flux is None else self._field(flux),
            curves=dict(zip(model.heaters, (seen for _, seen in heaters), strict=True)),
            heater_costs=dict(
                zip(
                    model.heaters,
                    (each.squared_cost(seen) ** 0.5 for each, seen in heaters),
                    strict=True,
                )
            ),
            norms=norms,
        )
