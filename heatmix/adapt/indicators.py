"""Where a solve is too coarse, read from the highest Legendre coefficients of its fields.

The indicators only steer the refinement. Whether it is enough is for the error bound to say.
"""

from dataclasses import dataclass

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.basis import Basis
from heatmix.elements.contraction import along
from heatmix.elements.field import Field, GridBasis
from heatmix.expressions.sampling import evaluate, scattered
from heatmix.formulations.strong import Strong
from heatmix.model.breakpoints import weight_profile
from heatmix.solution.discrete import DiscreteSolution
from heatmix.spaces.quadrature.gauss import Gauss, unit_gauss, unit_legendre


@dataclass(frozen=True)
class Tail:
    """For each cell of an axis: the squared error, and the part of it that leans on either end."""

    error: Array
    left: Array
    right: Array

    def __add__(self, other: "Tail") -> "Tail":
        return Tail(self.error + other.error, self.left + other.left, self.right + other.right)

    def __mul__(self, factor: Array | float) -> "Tail":
        return Tail(self.error * factor, self.left * factor, self.right * factor)


def _tail(basis: Basis, coefficients: Array) -> Tail:
    """Coefficients are shaped (function, the rest), and the rest is orthonormal."""
    count = basis.degree + 1
    points, weights = unit_gauss(count)
    values = basis.local(Gauss(basis.nodes, count).points)[1].reshape(basis.cells, count, count)
    group = 2 if count > 3 else 1  # in pairs, since symmetry may empty every other mode
    top = count - 2 * group
    to_modes = (unit_legendre(points, count).T * weights)[top:] @ values
    modes = np.sqrt(basis.widths)[:, None, None] * (to_modes @ coefficients[basis.dofmap])
    energies = (modes**2).sum(axis=2)
    last, before = energies[:, group:].sum(axis=1), energies[:, :group].sum(axis=1)
    error = last * np.minimum(last / (before + 1e-300), 1)
    left, right = ((ends[top:] @ modes) ** 2 for ends in unit_legendre(np.array([0.0, 1.0]), count))
    leaning = left.sum(axis=1) / (left.sum(axis=1) + right.sum(axis=1) + 1e-300)
    return Tail(error, error * leaning, error * (1 - leaning))


def _root_of_mass(basis: Basis, weight: Array | float = 1.0) -> Array:
    rule = Gauss(basis.nodes, basis.degree + 1)
    return np.asarray(
        np.linalg.qr(np.sqrt(rule.weights * weight)[:, None] * basis.table(rule.points), "r")
    )


def tails(field: Field, in_time: Array | None = None) -> list[Tail]:
    """The tail along each axis, time last. On a mesh there is time alone, in a rough norm.

    `in_time` replaces the root of the mass matrix in time, for the tails in space.
    """
    space = field.space.axes if isinstance(field.space, GridBasis) else ()
    bases = [field.time, *space]
    roots = [_root_of_mass(field.time) if in_time is None else in_time, *map(_root_of_mass, space)]
    found = []
    for axis, basis in enumerate(bases):
        u = field.coefficients
        for other, root in enumerate(roots):
            u = u if other == axis else along(root, u, other)
        found.append(_tail(basis, np.moveaxis(u, axis, 0).reshape(basis.size, -1)))
    return [*found[1:], found[0]]


def strong_indicators(answer: DiscreteSolution) -> tuple[list[Tail], list[Tail]]:
    """For I and III: the shares of r‖Pφ‖² and of ‖y − λ‖²/r, to which the error is proportional."""
    model, scheme, result = answer.model, answer.scheme, answer.result
    assert scheme.r is not None
    assert isinstance(scheme.formulation, Strong)
    time, points = result.adjoint.time, scattered(model.bounds, 16)
    rule = Gauss(time.nodes, time.degree + 1)
    scale = scheme.formulation.operator(model).scale(list(points[:-1, :, None]), rule.points)
    squared_scale = np.broadcast_to(scale**2, (points.shape[1], len(rule.points))).mean(axis=0)
    *in_space, in_time = tails(result.adjoint, _root_of_mass(time, squared_scale))
    adjoint = []
    for axis, (tail, basis) in enumerate(zip(in_space, scheme.adjoint_bases, strict=False)):
        diffusion = evaluate(model.equation.diffusion[axis][axis], points).mean()
        adjoint.append(tail * (scheme.r * diffusion**2 * (2 * basis.degree / basis.widths) ** 4))
    by_step = squared_scale.reshape(time.cells, -1).mean(axis=1)
    adjoint.append(in_time * (scheme.r * by_step * (2 * time.degree / time.widths) ** 2))
    return adjoint, [tail * (1 / scheme.r) for tail in tails(result.multiplier)]


def weak_indicators(answer: DiscreteSolution) -> tuple[list[Tail], list[Tail]]:
    """For II: the shares of the squared gap, and those of λ in time, which feed it only in part."""
    model, result = answer.model, answer.result
    time = result.adjoint.time
    weight = weight_profile(model, Gauss(time.nodes, time.degree + 1).points)
    *in_space, in_time = tails(result.adjoint, _root_of_mass(time, weight))
    # An unresolved step disturbs its neighbours, even if the weight silences the step itself.
    by_step = weight.reshape(time.cells, -1).mean(axis=1) + 1e-5 * weight.max()
    *at_end, state = tails(result.multiplier, time.table(time.nodes[-1:]))
    direct = [a + b * (1 / answer.epsilon) for a, b in zip(in_space, at_end, strict=True)]
    indirect = [tail * 0.0 for tail in direct] + [state * (1e-4 / answer.epsilon / model.horizon)]
    return [*direct, in_time * by_step], indirect
