"""The derivative in time, in the basis of a slab that makes it triangular."""

from collections.abc import Callable
from functools import cache, lru_cache
from itertools import pairwise

import numpy as np
from scipy.linalg import schur

from heatmix.arrays import Array, Map
from heatmix.elements.basis import Basis
from heatmix.elements.contraction import along
from heatmix.elements.family import Family
from heatmix.elements.subspace import orthonormaliser
from heatmix.spaces.quadrature.gauss import Gauss


class SchurForm:
    """A basis of a slab of unit length in which J is the identity and D is in real Schur form."""

    def __init__(self, basis: Basis) -> None:
        rule = Gauss(basis.nodes, basis.degree + 1)
        root, self.ends = np.sqrt(rule.weights)[:, None], basis.table(basis.nodes[[0, -1]])
        values, slopes = (root * basis.table(rule.points, order) for order in (0, 1))
        change = orthonormaliser(values)
        derivative = change.T @ (values.T @ slopes + np.outer(self.ends[0], self.ends[0])) @ change
        self.derivative, rotation = schur(derivative)
        self.change = change @ rotation
        starts = np.flatnonzero(np.append(0, np.diag(self.derivative, -1)) == 0)
        self._blocks = [slice(*ends) for ends in pairwise([*starts, len(rotation)])]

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
                frequency = np.sqrt(-derivative[first, last] * derivative[last, first])
                scale = -derivative[first, last] / frequency
                solve = shifted(complex(derivative[first, first], frequency))
                (pair,) = solve(load[:1] + 1j * scale * load[1:])
                u[first], u[last] = pair.real, pair.imag / scale
            masses[block] = mass(u[block])
        return u


@cache
def _one_step(family: Family) -> SchurForm:
    return SchurForm(Basis(family, np.array([0.0, 1.0])))


def slabs_of(time: Basis) -> tuple[list[Basis], SchurForm]:
    """The steps of a discontinuous basis, or else all of it, and the form that they share."""
    if time.family.kind != "discontinuous":
        return [time], _all_steps(time)
    steps = [Basis(time.family, time.nodes[i : i + 2]) for i in range(time.cells)]
    return steps, _one_step(time.family)


@lru_cache(maxsize=1)
def _all_steps(time: Basis) -> SchurForm:
    return SchurForm(Basis(time.family, time.nodes / time.nodes[-1]))
