"""The saddle point of I or III on a box, as shell operators under a PETSc KSP.

Nothing is assembled. φ is a tensor of coefficients in the modes of each axis and the Hermite basis
of time, and each form is applied to it one axis at a time.
"""

from collections.abc import Mapping
from math import prod

import numpy as np

from heatmix.arrays import Array, Map
from heatmix.elements.contraction import along, over_space, spread
from heatmix.elements.field import Field, GridBasis
from heatmix.errors import SolverError
from heatmix.expressions.expression import ONE
from heatmix.formulations.scheme import Scheme
from heatmix.formulations.strong import Strong
from heatmix.model.model import Model
from heatmix.model.scales import typical
from heatmix.model.support import BODY
from heatmix.runtime.krylov import Options, ShellSolver
from heatmix.runtime.ranks import allgather, allreduce, share
from heatmix.solvers.paper.tensor.constraint import Constraint, Tables
from heatmix.solvers.paper.tensor.modal import ModalConstraint, has_constant_coefficients
from heatmix.solvers.paper.tensor.preconditioner import ModalPreconditioner
from heatmix.solvers.paper.tensor.sampled import SampledConstraint
from heatmix.solvers.system import SolveResult
from heatmix.spaces.box_space import BoxSpace
from heatmix.spaces.loads import load_of, sampled_load
from heatmix.spaces.space import START

_RESTARTS = 4  # more than two have not been found to help
_OPTIONS = {"ksp_type": "minres", "ksp_rtol": 1e-10, "ksp_atol": 1e-300, "ksp_max_it": 10_000}


class TensorSystem:
    """MINRES on [[A, Bᵀ], [B, 0]], preconditioned by the modal A and by r for the multiplier."""

    def __init__(
        self, model: Model, epsilon: float, scheme: Scheme, options: Mapping[str, str | None]
    ) -> None:
        formulation = scheme.formulation
        assert scheme.r is not None
        assert isinstance(formulation, Strong)
        self._scheme, self._epsilon, self._r = scheme, epsilon, scheme.r
        *bases, self._time = scheme.adjoint_bases
        self._space = space = BoxSpace(model, bases)
        self._tables = tables = Tables(space, scheme)
        operator = formulation.operator(model)
        kind = ModalConstraint if has_constant_coefficients(model, operator) else SampledConstraint
        self._constraint: Constraint = kind(space, tables, operator, self._r)
        weight = formulation.observation_weight(model)
        self._observations = [
            space.weighted_mass(
                s, weight * model.conormal(s) * model.conormal(s), self._time, s.observed_axis
            )
            for s in model.control_supports
        ]
        self._start, self._end = self._time.table(self._time.nodes[[0, -1]])
        self._last = int(self._end.argmax())
        kept = self._time.vanishing(False, formulation.vanishes_at_end(model))
        self._at_end = _squared_capacity(space)
        capacity = typical(model, model.equation.capacity)
        penalty = epsilon * capacity**2 * np.outer(self._end, self._end)
        self._inverse = ModalPreconditioner(
            space, self._constraint, self._observations, penalty, self._r, kept, self._time.degree
        )
        self._schur_inverse = self._r / tables.reachable_shares()
        self._zero_at_end = len(kept) < self._time.size
        *sizes, steps = (basis.size for basis in scheme.state_bases)
        rows = share(sizes[0])
        self._shapes = (self._time.size, *space.shape), (steps, rows.stop - rows.start, *sizes[1:])
        size = sum(map(prod, self._shapes))
        self._ksp = ShellSolver("the tensor solver", size, Options(_OPTIONS, options))

    def _split(self, z: Array) -> tuple[Array, Array]:
        first, second = self._shapes
        return z[: prod(first)].reshape(first), z[prod(first) :].reshape(second)

    def _operator(self, z: Array) -> Array:
        u, lam = self._split(z)
        top, bottom = self._constraint.apply(u, lam)
        for observation in self._observations:
            top += observation(u)
        if self._zero_at_end:
            top[self._last] = 0
        else:
            top[self._last] += self._epsilon * self._at_end(u[None, self._last])[0]
        return np.concatenate([top.ravel(), bottom.ravel()])

    def _preconditioner(self, z: Array) -> Array:
        top, bottom = self._split(z)
        return np.concatenate([self._inverse(top).ravel(), (self._schur_inverse * bottom).ravel()])

    def _load(self, model: Model) -> Array:
        space, formulation = self._space, self._scheme.formulation
        capacity = model.equation.capacity
        top = np.zeros(self._shapes[0])
        for support, given in model.loads:
            weighted = model.conormal(support) * formulation.weighted_datum(model, given)
            sampling = space.sampling(support, ONE, support.observed_axis)
            top -= sampled_load(model.domain, sampling, weighted, self._time)
        initial = formulation.weighted_datum(model, capacity * model.initial)
        top -= spread(self._start, 0, top.ndim) * load_of(space, initial)
        top[self._last] += load_of(space, capacity * model.target)[0]
        if self._zero_at_end:
            top[self._last] = 0
        return np.concatenate([top.ravel(), np.zeros(prod(self._shapes[1]))])

    def _iterate(self, load: Array) -> tuple[Array, int]:
        """Solve, and start again from the true residual where the recurrence has drifted."""

        def size(residual: Array) -> float:
            return float(np.sqrt(abs(allreduce(residual @ self._preconditioner(residual)))))

        z, iterations, residual = np.zeros_like(load), 0, load
        first = left = size(load)
        goal = self._ksp.rtol * first
        for _ in range(_RESTARTS):
            if left <= 10 * goal:
                break
            # PETSc's MINRES gives up on a solution whose norm is above 7e7, as in SI units.
            unit, rtol = residual / left, goal / left
            step, count = self._ksp.solve(self._operator, self._preconditioner, unit, rtol)
            z, iterations = z + left * step, iterations + count
            residual = load - self._operator(z)
            before, left = left, size(residual)
            if not left < before / 2:
                break
        if not left <= max(10 * goal, 1e-5 * first):
            raise SolverError(
                f"the tensor solver stalled at a relative residual of {left / first:.1e}; "
                "use a milder grid or r"
            )
        return z, iterations

    def solve(self, model: Model) -> SolveResult:
        z, iterations = self._iterate(self._load(model))
        u, lam = self._split(z)
        *in_space, in_time = self._tables.state_changes
        *bases, time = self._scheme.state_bases
        multiplier = allgather(over_space(in_space, along(in_time, lam, 0)), axis=1)
        square = allreduce(sum(np.vdot(u, observation(u)) for observation in self._observations))
        last = u[None, self._last]
        at_end = allreduce(np.vdot(last, self._at_end(last)))
        return SolveResult(
            adjoint=Field(self._space.basis, self._time, self._space.coefficients(u)),
            multiplier=Field(GridBasis(tuple(bases)), time, multiplier),
            cost=float(np.sqrt(max(square, 0.0))),
            final_norm=self._epsilon * float(np.sqrt(abs(at_end))),
            residual=self._constraint.residual(u),
            dofs=self._scheme.grid_unknowns,
            iterations=iterations,
        )


def _squared_capacity(space: BoxSpace) -> Map:
    """The form (Cu, Cū)."""
    square = space.model.equation.capacity**2
    if (constant := square.constant) is not None:
        return lambda u: constant * u
    sampling = space.sampling(BODY, square)
    weights = sampling.weights(square, START)
    return lambda u: sampling.test(weights * sampling.values(u))
