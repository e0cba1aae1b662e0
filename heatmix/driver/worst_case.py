"""The initial state of unit norm whose control costs most.

With S the free evolution and G the Gramian, cost² = (y₀, C y₀) for C = S*(G + ε)⁻¹G(G + ε)⁻¹S.
Two solves apply C: one from y₀ gives φ, and one toward the target φ_T gives φ′. Then
C y₀ is the capacity times εφ′(0) − φ(0).

The Lanczos method finds its largest eigenvalue. It is written out because SLEPc tests for
convergence only at restarts, and so took up to 1.9 times the solves on five problems at its best
number of vectors.
"""

from dataclasses import replace

import numpy as np

from heatmix.adapt.attempt import Attempt
from heatmix.adapt.refiner import Refiner
from heatmix.arrays import Array, Indices
from heatmix.driver.runner import Runner
from heatmix.elements.field import GridBasis, as_product
from heatmix.elements.points import Lattice, Points
from heatmix.errors import InputError, SolverError
from heatmix.expressions.expression import Coordinates, Opaque, combine, exp, opaque, variable
from heatmix.problem.keys import bad_key
from heatmix.problem.problem import Problem, model_of, varied
from heatmix.problem.translate import Computed
from heatmix.runtime.ranks import allreduce, broadcast
from heatmix.solution.discrete import DiscreteSolution
from heatmix.spaces.build import space_of
from heatmix.spaces.space import START, Space

_MOST_VECTORS = 60  # four times what the slowest of those problems took
_RESIDUAL = 1e-6  # the eigenvalue's error goes as its square


def search(runner: Runner, problem: Problem) -> tuple[Problem, Attempt]:
    """The problem with its costliest initial state, and the answer to it."""
    _require_homogeneous(problem)
    problem, attempt = runner.attempt(varied(problem, initial=_first_guess(problem)))
    for _ in range(3):  # again only if the state that was found asked for a finer grid
        scheme, state = attempt.answer.scheme, _costliest(runner.refiner, problem, attempt.answer)
        problem, attempt = runner.attempt(varied(problem, initial=state))
        if attempt.obstacle or attempt.answer.scheme is scheme:
            break
    return problem, attempt


def _require_homogeneous(problem: Problem) -> None:
    """The cost has to be a quadratic form of the initial state."""
    model = model_of(problem)
    if not problem.epsilon:
        key = "epsilon" if problem.epsilon == 0 else "reach"
        raise bad_key(problem, key, "the worst case needs epsilon > 0; give one")
    if not model.is_controllability or any(support.on_wall for support, _ in model.loads):
        raise InputError(
            "the worst case is defined for a free field with no bounds, a final target alone, "
            "and walls that give no heat; remove the rest"
        )
    if problem.elements == "simplices":
        raise bad_key(problem, "elements", "the worst case is found on products; remove the key")
    for key, function in (("source", model.equation.source), ("target", model.target)):
        if not function.is_zero:
            raise bad_key(problem, key, "the worst case is defined without one; remove it")


def _first_guess(problem: Problem) -> Computed:
    """A lopsided state, so that no symmetry hides the answer from it."""
    bounds, terms = model_of(problem).domain.bounds, []
    for slope, name in zip((1.3, 0.7, 1.9), model_of(problem).domain.axes, strict=False):
        terms.append(slope * (variable(name) - bounds[name][0]) / bounds.length(name))
    return Computed(exp(combine("+", terms)))


def _costliest(refiner: Refiner, problem: Problem, answer: DiscreteSolution) -> Computed:
    """On the scheme of `answer`, starting from its φ(0), which is opposed to its initial state."""
    space, epsilon = space_of(answer.model, answer.scheme), answer.epsilon
    whole, ends = space.whole, answer.scheme.times[[0, -1]]
    capacity = answer.model.equation.capacity
    weights = whole.weights(capacity * capacity, START)

    def state(u: Array) -> Computed:
        """Like the answer, every vector is the capacity times a function of the space."""
        basis, expression = space.basis, capacity * _function(space, u).expression
        return Computed(expression, cells_of=lambda x: basis.find(x).users_cells)

    def solved(initial: Computed | float, target: Computed | float) -> DiscreteSolution:
        return refiner.answer(replace(problem, initial=initial, target=target), epsilon)

    def at_start(solution: DiscreteSolution) -> Array:
        return as_product(solution.result.adjoint).at_times(ends[:1])

    def apply(u: Array) -> Array:
        first = solved(state(u), 0.0)
        _, factor, field = first.final_dual
        second = solved(0.0, _function(space, factor * as_product(field).at_times(ends[1:])))
        return epsilon * at_start(second) - at_start(first)

    def products(a: Array, b: Array) -> Array:
        a, b = (whole.points.of(space.basis, u) for u in (a, b))
        axes = range(1, a.ndim)
        return np.asarray(allreduce(np.tensordot(a, weights * b, (axes, axes))))

    def norm(u: Array) -> float:
        return float(np.sqrt(abs(products(u, u).item())))

    start = at_start(answer)
    basis, images = start / norm(start), start[:0]
    for _ in range(_MOST_VECTORS):
        images = np.concatenate([images, apply(basis[-1:])])
        small = products(basis, images)
        values, vectors = broadcast(np.linalg.eigh((small + small.T) / 2))
        best, image = (np.tensordot(vectors[:, -1:].T, u, 1) for u in (basis, images))
        rest = image - values[-1] * best
        for _ in range(2):  # Gram-Schmidt twice is enough, and once is not
            rest = rest - np.tensordot(products(rest, basis), basis, 1)
        if broadcast(norm(rest) <= _RESIDUAL * values[-1]):
            sign = -np.sign(products(best, basis[:1]).item()) or 1
            return state(sign * best / norm(best))
        basis = np.concatenate([basis, rest / norm(rest)])
    raise SolverError(f"the search for the worst state did not settle in {_MOST_VECTORS} steps")


def _function(space: Space, coefficients: Array) -> Computed:
    basis = space.basis

    def values(x: Coordinates, t: Array, cells: Indices | None) -> Array:
        points = Points([np.asarray(c) for c in x])
        shape = points.shape
        if isinstance(basis, GridBasis) and np.prod([np.size(c) for c in x]) == np.prod(shape):
            points = Lattice([np.ravel(c) for c in x])
        return points.of(basis, coefficients).reshape(shape)

    return Computed(opaque(Opaque(values, frozenset(space.model.domain.axes), known_smooth=True)))
