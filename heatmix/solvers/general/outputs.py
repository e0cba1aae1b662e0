"""A system's miss or tracking as the optimiser's output.

A quadratic form of the state is ‖y − w‖² in the norm of its matrix Q, plus a constant. Its values
are the unknowns that Q sees, times the roots of Q's diagonal and of their stage's weight.
"""

from dataclasses import dataclass

import numpy as np

from heatmix.arrays import Array
from heatmix.errors import InputError, SolverError
from heatmix.runtime.krylov import Options, ShellSolver
from heatmix.runtime.ranks import allreduce
from heatmix.systems.assembly import Assembler, Quadratic, in_use

_CG = {"ksp_type": "cg", "ksp_rtol": 1e-11, "ksp_atol": 1e-300, "ksp_max_it": 20_000}


class _Norm:
    """Q at one time."""

    def __init__(self, form: Quadratic) -> None:
        self._form, whole = form, form.matrix()
        self.mask = in_use(whole)
        self._matrix = whole.submatrix(self.mask)
        self.roots = np.sqrt(self._matrix.diagonal())
        self._solver = ShellSolver(form.key, len(self.roots), Options(_CG, {}))

    def gram(self, values: Array) -> Array:
        return np.asarray(self._matrix(values[None] / self.roots)[0] / self.roots)

    def target(self) -> Array:
        """A state at which the form is least. Q may be singular, and then any will do."""
        load = -self._form.slope(0.0)[self.mask] / self.roots
        try:
            return np.asarray(self._solver.solve(self.gram, lambda u: u, load)[0] / self.roots)
        except SolverError:
            raise InputError(
                f"{self._form.key} has no least value that can be found; it must be a sum of "
                "squares, with finite data"
            ) from None


@dataclass(frozen=True)
class _Instant:
    stage: int
    norm: _Norm
    scale: Array
    target: Array


class FormOutput:
    is_euclidean = False

    def __init__(self, assembler: Assembler, form: Quadratic, times: Array, weights: Array) -> None:
        """`weights` has one for each stage, and is zero where the form does not count."""
        self._shape = len(times), len(assembler.start)
        self._instants: list[_Instant] = []
        for stage in np.flatnonzero(weights):
            assembler.set_time(times[stage])
            if not self._instants or assembler.changes(form.curvature):
                norm = _Norm(form)
            scale = weights[stage] ** 0.5 * norm.roots
            self._instants.append(_Instant(int(stage), norm, scale, norm.target()))
        self._ends = np.cumsum([len(each.scale) for each in self._instants])
        self.size, self.spans_time = int(self._ends[-1]), len(self._instants) > 1
        if not allreduce(self.size):
            raise InputError(f"{form.key} is the same for every state; check its measure and tags")

    def _parts(self, values: Array) -> "zip[tuple[_Instant, Array]]":
        return zip(self._instants, np.split(values, self._ends[:-1]), strict=True)

    def observe(self, state: Array) -> Array:
        return np.concatenate([i.scale * state[i.stage, i.norm.mask] for i in self._instants])

    def miss(self, state: Array) -> Array:
        """w − Oy."""
        targets = np.concatenate([each.scale * each.target for each in self._instants])
        return np.asarray(targets - self.observe(state))

    def last_target(self, state: Array, miss: Array | float = 0.0) -> Array:
        """One state, with the last target less a miss for the unknowns that this sees."""
        last, state = self._instants[-1], state.copy()
        state[last.norm.mask] = last.target - miss / last.scale
        return state

    def gram(self, values: Array) -> Array:
        return np.concatenate([each.norm.gram(part) for each, part in self._parts(values)])

    def load(self, values: Array) -> Array:
        load = np.zeros(self._shape)
        for each, part in self._parts(values):
            load[each.stage, each.norm.mask] = each.scale * each.norm.gram(part)
        return load
