"""The Galerkin heat operator on space ⊗ time, solved by shifted problems in space alone.

On a slab of time with mass matrix J, and D = ∫u′ū + u(start)ū(start), it is D ⊗ M + J ⊗ K. Its
transpose is the backward operator. The space-time matrix is never formed.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.linalg import schur

from heatmix.arrays import Array
from heatmix.elements.basis import Basis
from heatmix.elements.contraction import along, spread
from heatmix.elements.family import Family
from heatmix.model.model import ControlSupport
from heatmix.runtime.krylov import Options, ShellSolver
from heatmix.spaces.box_space import orthonormaliser
from heatmix.spaces.quadrature.gauss import Gauss
from heatmix.spaces.space import Sampling, Space
from heatmix.spaces.weighted_mass import SampledMass, WeightedMass


@dataclass(frozen=True)
class _Triangle:
    """A basis of a slab of unit length in which J is the identity and D is in real Schur form."""

    change: Array
    derivative: Array
    ends: Array

    @classmethod
    def of(cls, basis: Basis) -> "_Triangle":
        rule = Gauss(basis.nodes, basis.degree + 1)
        root, ends = np.sqrt(rule.weights)[:, None], basis.table(basis.nodes[[0, -1]])
        values, slopes = (root * basis.table(rule.points, order) for order in (0, 1))
        change = orthonormaliser(values)
        derivative = change.T @ (values.T @ slopes + np.outer(ends[0], ends[0])) @ change
        triangle, turn = schur(derivative)
        return cls(change @ turn, triangle, ends)

    @cached_property
    def blocks(self) -> list[slice]:
        """The diagonal blocks: a real eigenvalue, or a conjugate pair."""
        starts = np.flatnonzero(np.append(0, np.diag(self.derivative, -1)) == 0)
        return [slice(*pair) for pair in zip(starts, [*starts[1:], len(self.change)], strict=True)]


@cache
def _one_step(family: Family) -> _Triangle:
    return _Triangle.of(Basis(family, np.array([0.0, 1.0])))


class TimeStepper:
    """Marches over the slabs of a time basis: each step, or all at once if it is continuous."""

    def __init__(self, space: Space, time: Basis) -> None:
        self._space = space
        if time.family.kind == "discontinuous":
            self.slabs = [Basis(time.family, time.nodes[i : i + 2]) for i in range(time.cells)]
            self._triangle = _one_step(time.family)
        else:
            self.slabs = [time]
            self._triangle = _Triangle.of(Basis(time.family, time.nodes / time.nodes[-1]))
        self._solvers: dict[str, Callable[[Array], Array]] = {}
        self._potentials: dict[Basis, WeightedMass] = {}

    def march(
        self, incoming: Array, load: Callable[[Basis], Array] | None, backward: bool = False
    ) -> Iterator[tuple[Basis, Array, Array]]:
        """Yield each slab, the solution's coefficients on it, and its value on leaving it.

        `incoming` is the load of the first value, and `load` gives each slab's source.
        """
        enter, leave = self._triangle.ends[::-1] if backward else self._triangle.ends
        for slab in self.slabs[::-1] if backward else self.slabs:
            right = spread(enter, 0, incoming.ndim) * incoming
            if load is not None:
                right += load(slab)
            u = self._solve(slab, right, backward)
            leaving = along(leave[None], u, 0)
            yield slab, u, leaving
            incoming = self._space.mass(leaving)

    def _solve(self, slab: Basis, load: Array, backward: bool) -> Array:
        space, change, length = self._space, self._triangle.change, float(np.ptp(slab.nodes))
        derivative = (
            self._triangle.derivative.T if backward else self._triangle.derivative
        ) / length
        right = along(change.T / length, load, 0)
        if space.exact and space.other_potential.is_zero:
            return along(change, self._sweep(derivative, right, backward), 0)

        def operator(flat: Array) -> Array:
            u = flat.reshape(right.shape)
            result = along(derivative, space.mass(u), 0) + space.stiffness(u)
            if not space.other_potential.is_zero:
                result += along(change.T / length, self._potential(slab)(along(change, u, 0)), 0)
            return np.asarray(result)

        def preconditioner(flat: Array) -> Array:
            return self._sweep(derivative, flat.reshape(right.shape), backward)

        u, _ = self._gmres.solve(operator, preconditioner, right)
        return along(change, u.reshape(right.shape), 0)

    def _sweep(self, derivative: Array, right: Array, backward: bool) -> Array:
        """Substitute through the triangle. A conjugate pair costs one complex solve."""
        u, masses = np.empty_like(right), np.empty_like(right)
        blocks = self._triangle.blocks
        for block in blocks if backward else blocks[::-1]:
            known = slice(0, block.start) if backward else slice(block.stop, None)
            load = right[block] - along(derivative[block, known], masses[known], 0)
            first, last = block.start, block.stop - 1
            if first == last:
                u[block] = self._shifted(derivative[first, first])(load)
            else:
                turning = np.sqrt(-derivative[first, last] * derivative[last, first])
                scale = -derivative[first, last] / turning
                solve = self._shifted(complex(derivative[first, first], turning))
                (pair,) = solve(load[:1] + 1j * scale * load[1:])
                u[first], u[last] = pair.real, pair.imag / scale
            masses[block] = self._space.mass(u[block])
        return u

    def _shifted(self, z: complex) -> Callable[[Array], Array]:
        key = f"{z:.11e}"
        if key not in self._solvers:
            self._solvers[key] = self._space.shifted(z)
        return self._solvers[key]

    def _potential(self, slab: Basis) -> WeightedMass:
        if slab not in self._potentials:
            space = self._space
            mass = SampledMass(
                space.model, self._sampling, ControlSupport(), space.other_potential, slab
            )
            self._potentials[slab] = mass
        return self._potentials[slab]

    @cached_property
    def _sampling(self) -> Sampling:
        return self._space.sampling(ControlSupport(), self._space.other_potential)

    @cached_property
    def _gmres(self) -> ShellSolver:
        options = {
            "ksp_type": "gmres",
            "ksp_rtol": 1e-13,
            "ksp_atol": 1e-300,
            "ksp_max_it": 3000,
        }
        options |= {"ksp_gmres_restart": 60, "ksp_gmres_cgs_refinement_type": "refine_ifneeded"}
        size = len(self._triangle.change) * int(np.prod(self._space.shape))
        return ShellSolver("a time step", size, Options(options, {}))
