"""The Galerkin heat operator on space ⊗ time, solved by shifted problems in space alone.

On a slab of time with mass matrix J, and D = ∫u′ū + u(start)ū(start), it is D ⊗ M + J ⊗ K. Its
transpose is the backward operator. The space-time matrix is never formed.
"""

from collections.abc import Callable
from functools import cache, cached_property
from math import prod

import numpy as np
from scipy.linalg import schur

from heatmix.arrays import Array
from heatmix.elements.basis import Basis
from heatmix.elements.contraction import along, spread
from heatmix.elements.family import Family
from heatmix.runtime.krylov import Options, ShellSolver
from heatmix.spaces.modes import orthonormaliser
from heatmix.spaces.quadrature.gauss import Gauss
from heatmix.spaces.space import Map, Space


class SchurForm:
    """A basis of a slab of unit length in which J is the identity and D is in real Schur form."""

    def __init__(self, basis: Basis) -> None:
        rule = Gauss(basis.nodes, basis.degree + 1)
        root, self.ends = np.sqrt(rule.weights)[:, None], basis.table(basis.nodes[[0, -1]])
        values, slopes = (root * basis.table(rule.points, order) for order in (0, 1))
        change = orthonormaliser(values)
        derivative = change.T @ (values.T @ slopes + np.outer(self.ends[0], self.ends[0])) @ change
        self.derivative, turn = schur(derivative)
        self.change = change @ turn
        starts = np.flatnonzero(np.append(0, np.diag(self.derivative, -1)) == 0)
        self._blocks = [slice(*ends) for ends in zip(starts, [*starts[1:], len(turn)], strict=True)]

    def substitute(
        self, right: Array, backward: bool, mass: Map, shifted: Callable[[complex], Map]
    ) -> Array:
        """Solve (D ⊗ M + I ⊗ K)u = right. A conjugate pair costs one complex solve."""
        derivative = self.derivative.T if backward else self.derivative
        u, masses = np.empty_like(right), np.empty_like(right)
        for block in self._blocks if backward else self._blocks[::-1]:
            known = slice(0, block.start) if backward else slice(block.stop, None)
            load = right[block] - along(derivative[block, known], masses[known], 0)
            first, last = block.start, block.stop - 1
            if first == last:
                u[block] = shifted(derivative[first, first])(load)
            else:
                turning = np.sqrt(-derivative[first, last] * derivative[last, first])
                scale = -derivative[first, last] / turning
                solve = shifted(complex(derivative[first, first], turning))
                (pair,) = solve(load[:1] + 1j * scale * load[1:])
                u[first], u[last] = pair.real, pair.imag / scale
            masses[block] = mass(u[block])
        return u


@cache
def _one_step(family: Family) -> SchurForm:
    return SchurForm(Basis(family, np.array([0.0, 1.0])))


class TimeStepper:
    """Marches over the slabs of a time basis: each step, or all at once if it is continuous."""

    def __init__(self, space: Space, time: Basis) -> None:
        self._space, self._operator = space, space.operator
        if time.family.kind == "discontinuous":
            self._slabs = [Basis(time.family, time.nodes[i : i + 2]) for i in range(time.cells)]
            self._form = _one_step(time.family)
        else:
            self._slabs = [time]
            self._form = SchurForm(Basis(time.family, time.nodes / time.nodes[-1]))
        self._solvers: dict[tuple[str, bool], Map] = {}
        self._remainders: dict[Basis, list[Map]] = {}

    def solve(self, load: Array, backward: bool = False) -> Array:
        """The function of space and time that has this load, with any first value in it."""
        enter, leave = self._form.ends[::-1] if backward else self._form.ends
        u, incoming = np.empty_like(load), np.zeros_like(load[:1])
        slabs = list(
            zip(self._slabs, *(np.split(a, len(self._slabs)) for a in (load, u)), strict=True)
        )
        for slab, right, out in slabs[::-1] if backward else slabs:
            out[:] = self._slab(slab, right + spread(enter, 0, load.ndim) * incoming, backward)
            incoming = self._operator.mass(along(leave[None], out, 0))
        return u

    def _slab(self, slab: Basis, load: Array, backward: bool) -> Array:
        operator, form, length = self._operator, self._form, float(np.ptp(slab.nodes))
        right = along(form.change.T / length, load, 0)

        def inverse(flat: Array) -> Array:
            return form.substitute(
                flat.reshape(right.shape),
                backward,
                lambda u: operator.mass(u) / length,
                lambda z: self._shifted(z / length, backward),
            )

        def matrix(flat: Array) -> Array:
            u = flat.reshape(right.shape)
            derivative = form.derivative.T if backward else form.derivative
            image = along(derivative / length, operator.mass(u), 0) + operator.apply(u, backward)
            for term in self._remainder(slab):
                image += along(form.change.T / length, term(along(form.change, u, 0)), 0)
            return np.asarray(image)

        if operator.exact and not operator.remainder:
            return along(form.change, inverse(right), 0)
        return along(
            form.change, self._gmres.solve(matrix, inverse, right)[0].reshape(right.shape), 0
        )

    def _shifted(self, z: complex, backward: bool) -> Map:
        """Equal steps share their factorisations, and so do both directions if K is symmetric."""
        key = f"{z:.11e}", backward and not self._operator.symmetric
        if key not in self._solvers:
            self._solvers[key] = self._operator.shifted(z, key[1])
        return self._solvers[key]

    def _remainder(self, slab: Basis) -> list[Map]:
        if slab not in self._remainders:
            terms = self._operator.remainder
            self._remainders[slab] = [self._space.weighted_mass(*term, slab) for term in terms]
        return self._remainders[slab]

    @cached_property
    def _gmres(self) -> ShellSolver:
        options = {"ksp_type": "gmres", "ksp_rtol": 1e-13, "ksp_atol": 1e-300, "ksp_max_it": 3000}
        options |= {"ksp_gmres_restart": 60, "ksp_gmres_cgs_refinement_type": "refine_ifneeded"}
        size = len(self._form.change) * prod(self._space.shape)
        return ShellSolver("a time step", size, Options(options, {}))
