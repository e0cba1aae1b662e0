"""Parts of the state that the equation fixes only up to a constant, as a pressure between walls.

One unknown of each such part is held while solving, and its mean is taken off afterward. Holding
it drops one equation, which the others imply only if the data are compatible.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np

from heatmix.arrays import Array
from heatmix.errors import InputError
from heatmix.runtime.fenics import compile_form, dolfinx
from heatmix.runtime.libraries import WORLD
from heatmix.runtime.ranks import allreduce
from heatmix.systems.assembly import Assembler, Quadratic, assembled_vector, assign, owned

# isort: split
import ufl

# A row's sum is rounding below this share of the sizes of its entries.
_CANCELLED = 1e-10
# Interpolating a compatible inflow on a coarse mesh leaves less than this share of it unbalanced.
_IMBALANCE = 1e-2


def _constants(assembler: Assembler) -> Iterator[Array]:
    """The function that is 1 in one scalar part of a mixed space, for each such part."""

    def parts(function: dolfinx.fem.Function) -> list[dolfinx.fem.Function]:
        count = function.function_space.num_sub_spaces
        return [leaf for i in range(count) for leaf in parts(function.sub(i))] or [function]

    whole = dolfinx.fem.Function(assembler.space)
    for part in parts(whole):
        if part is not whole and not part.ufl_shape:
            whole.x.array[:] = 0
            part.interpolate(lambda x: np.ones(x.shape[1]))
            yield whole.x.array[: owned(assembler.space)].copy()


class Gauge:
    def __init__(self, assembler: Assembler) -> None:
        self._assembler = assembler
        self.free = ~assembler.dirichlet
        """The mask of the unknowns that are solved for."""
        self._modes: list[Array] = []
        self._averages: list[Array] = []
        """For each mode, the weights that give the mean of its part."""
        assembler.move_to(0.0, assembler.start, 0.0, 0.0)
        matrices = assembler.mass(), assembler.stiffness()
        for mode in _constants(assembler):
            felt = [
                np.abs(m(mode[None])[0]) > _CANCELLED * abs(m.rows).sum(axis=1) for m in matrices
            ]
            if not allreduce(np.where(assembler.dirichlet, mode != 0, np.any(felt, axis=0)).sum()):
                self._hold(mode)

    def _hold(self, mode: Array) -> None:
        for objective in filter(None, (self._assembler.miss, self._assembler.tracking)):
            _require_blind(objective, mode)
        space = self._assembler.space
        one = assign(dolfinx.fem.Function(space), mode)
        form = compile_form(ufl.inner(one, ufl.TestFunction(space)) * ufl.dx)
        integrals = assembled_vector(form, space)
        self._modes.append(mode)
        self._averages.append(integrals / allreduce(mode @ integrals))
        sizes = WORLD.allgather(np.abs(mode).max(initial=0))
        if np.argmax(sizes) == WORLD.rank:
            self.free[np.abs(mode).argmax()] = False

    def require_compatible(self, times: Array) -> None:
        """What the boundary values bring in has to go out again."""
        assembler = self._assembler
        for mode, t in product(self._modes, times):
            state = assembler.with_boundary_values(t, np.zeros(len(mode)))
            assembler.move_to(t, state, 0.0, 0.0)
            if t == times[0] or not assembler.is_time_invariant:
                outflow = assembler.stiffness()(mode[None], transposed=True)[0]
            equations = mode * assembler.residual(t)
            net, gross = allreduce([equations.sum(), np.abs(outflow * state).sum()])
            size = allreduce(np.abs(equations).sum())
            # A wall that moves along itself brings in only rounding.
            if abs(net) > _IMBALANCE * (gross if gross > _CANCELLED * size else size):
                raise InputError(
                    f"at t = {t:.6g} the equations have no solution: a part of the state, such as "
                    f"a pressure, is free up to a constant, and its equation sums to {net:.3g} "
                    "over the body. Balance the inflow and outflow, or leave a boundary open"
                )

    def centred(self, values: Array) -> Array:
        """States (time, unknown) with a mean of zero in each part that is free up to a constant."""
        for mode, average in zip(self._modes, self._averages, strict=True):
            values = values - np.outer(allreduce(values @ average), mode)
        return values


def _require_blind(objective: Quadratic, mode: Array) -> None:
    matrix = objective.matrix()
    seen, size = allreduce([mode @ matrix(mode[None])[0], matrix.diagonal() @ mode**2])
    if seen > _CANCELLED * size:
        raise InputError(
            f"{objective.key} sees a part of the state, such as a pressure, that the equation "
            "fixes only up to a constant; leave it out, or fix it with a Dirichlet condition"
        )
