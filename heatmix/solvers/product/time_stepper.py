"""The Galerkin heat operator on space ⊗ time, solved by shifted problems in space alone.

On a slab of time with mass matrix J, and D = ∫u′ū + u(start)ū(start), it is D ⊗ M + J ⊗ K. Its
transpose is the backward operator. The space-time matrix is never formed.
"""

from collections.abc import Callable
from functools import cache, cached_property
from itertools import pairwise
from typing import Protocol

import numpy as np

from heatmix.arrays import Array, Map, SparseArray
from heatmix.elements.basis import Basis
from heatmix.elements.contraction import along, spread
from heatmix.expressions.expression import Expression
from heatmix.model.support import Support
from heatmix.runtime.krylov import Options, ShellSolver
from heatmix.solvers.product.schur_form import slabs_of
from heatmix.spaces.space import ShiftedOperator, Space

_GMRES = {"ksp_type": "gmres", "ksp_rtol": 1e-13, "ksp_atol": 1e-300, "ksp_max_it": 3000}
_GMRES |= {"ksp_gmres_restart": 60, "ksp_gmres_cgs_refinement_type": "refine_ifneeded"}


type WeightedMass = Callable[[Support, Expression, Basis], Map]


class Stepper(Protocol):
    def solve(self, load: Array, backward: bool = False) -> Array:
        """The function that has this load, with any first value in it, and is zero where held."""


class SpaceTimeOperator:
    """The whole operator, with the rows and columns of the held walls."""

    def __init__(self, space: Space, time: Basis) -> None:
        self._space, self._time = space, time

    @cached_property
    def _parts(self) -> tuple[SparseArray, SparseArray, list[Map]]:
        """D with the jumps between slabs, J, and the terms that K leaves out."""
        from scipy import sparse

        slabs, form = slabs_of(self._time)
        inverse, (start, end) = np.linalg.inv(form.change), form.ends
        steps = sparse.eye_array(len(slabs))
        lengths = sparse.diags_array(np.array([np.ptp(s.nodes) for s in slabs]))
        derivative = sparse.kron(steps, inverse.T @ form.derivative @ inverse, "csr")
        if len(slabs) > 1:
            previous = sparse.eye_array(len(slabs), k=-1)
            derivative -= sparse.kron(previous, np.outer(start, end), "csr")
        remainder = self._space.operator.remainder
        terms = [self._space.weighted_mass(*term, self._time) for term in remainder]
        mass = sparse.kron(lengths, inverse.T @ inverse, "csr")
        dense = self._time.size < 100 or len(slabs) == 1
        return (derivative.toarray(), mass.toarray(), terms) if dense else (derivative, mass, terms)

    def inverse_mass_in_time(self) -> SparseArray:
        from scipy import sparse

        slabs, form = slabs_of(self._time)
        lengths = np.array([np.ptp(slab.nodes) for slab in slabs])
        return sparse.kron(sparse.diags_array(1 / lengths), form.change @ form.change.T, "csr")

    def __call__(self, u: Array, backward: bool = False) -> Array:
        (derivative, mass, terms), operator = self._parts, self._space.operator
        image = along(derivative.T if backward else derivative, operator.mass(u), 0)
        image = image + along(mass, operator.apply(u, backward), 0)
        return np.asarray(sum((term(u) for term in terms), image))


class DiagonalStepper:
    """For M = I/`scale` and K = M × `rates`. All steps are solved at once, and then chained."""

    def __init__(self, rates: Array, scale: Array, time: Basis) -> None:
        slabs, self._form = slabs_of(time)
        self._rates = np.outer([np.ptp(slab.nodes) for slab in slabs], rates)
        self._scale = scale.ravel()
        self._at_end = time.table(time.nodes[-1:])
        self._responses: dict[bool, Array] = {}

    def from_end(self) -> Array:
        """The adjoint state of a unit load at T on each mode, shaped (function of time, mode)."""
        return self.solve(np.outer(self._at_end, np.ones(len(self._scale))), backward=True)

    def _steps(self, load: Array, backward: bool) -> Array:
        """Each step from zero, for loads shaped (function, step, mode)."""
        form = self._form
        right = along(form.change.T, load, 0)
        u = form.substitute(right, backward, lambda u: u, lambda z: lambda b: b / (self._rates + z))
        return along(form.change, u, 0)

    def solve(self, load: Array, backward: bool = False) -> Array:
        steps, size = self._rates.shape
        enter, leave = self._form.ends[::-1] if backward else self._form.ends
        by_step = self._scale * load.reshape(steps, len(enter), size)
        u = self._steps(by_step.swapaxes(0, 1), backward)
        if steps > 1:
            if backward not in self._responses:
                unit_load = np.multiply.outer(enter, np.ones((steps, size)))
                self._responses[backward] = self._steps(unit_load, backward)
            response = self._responses[backward]
            own, kept = (np.tensordot(leave, a, 1) for a in (u, response))
            incoming, order = np.zeros((steps, size)), range(steps)[:: -1 if backward else 1]
            for step, following in pairwise(order):
                incoming[following] = own[step] + kept[step] * incoming[step]
            u += response * incoming
        return u.swapaxes(0, 1).reshape(load.shape)


class MarchingStepper:
    """Solves slab after slab, and iterates where the operator's shifted solve is not exact."""

    def __init__(self, operator: ShiftedOperator, time: Basis, weighted_mass: WeightedMass) -> None:
        self._operator = operator
        self._slabs, self._form = slabs_of(time)
        self._solvers: dict[tuple[str, bool], Map] = {}
        self._remainder = cache(lambda slab: [weighted_mass(*t, slab) for t in operator.remainder])
        self._gmres: ShellSolver | None = None

    def solve(self, load: Array, backward: bool = False) -> Array:
        enter, leave = self._form.ends[::-1] if backward else self._form.ends
        u, incoming = np.empty_like(load), np.zeros_like(load[:1])
        pieces = (np.split(a, len(self._slabs)) for a in (load, u))
        slabs = list(zip(self._slabs, *pieces, strict=True))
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
        self._gmres = self._gmres or ShellSolver("a time step", right.size, Options(_GMRES, {}))
        u, _ = self._gmres.solve(matrix, inverse, right)
        return along(form.change, u.reshape(right.shape), 0)

    def _shifted(self, z: complex, backward: bool) -> Map:
        """Equal steps share their factorisations, and so do both directions if K is symmetric."""
        key = f"{z:.11e}", backward and not self._operator.symmetric
        if key not in self._solvers:
            self._solvers[key] = self._operator.shifted(z, key[1])
        return self._solvers[key]
