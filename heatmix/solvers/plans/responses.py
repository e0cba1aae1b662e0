"""The state as an affine function of the heaters' curves, in a few shapes of space."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from math import factorial

import numpy as np
from scipy.interpolate import PPoly

from heatmix.arrays import Array, Indices, SparseArray
from heatmix.elements.basis import Basis
from heatmix.elements.contraction import along
from heatmix.elements.curve_space import CurveSpace
from heatmix.elements.family import Family
from heatmix.elements.field import Field
from heatmix.elements.nodes import divided, merged, no_wider_than
from heatmix.elements.places import Places
from heatmix.expressions.expression import ONE, Expression
from heatmix.model.breakpoints import breakpoints, longest_step
from heatmix.model.model import Model
from heatmix.model.plan import SAME_TIME, Plan
from heatmix.model.support import Support
from heatmix.optimiser.interfaces import Evolution, Loads
from heatmix.runtime.ranks import allreduce, broadcast
from heatmix.solvers.forward.loads import KnownLoads
from heatmix.solvers.product.evolution import heat_evolution
from heatmix.spaces.loads import SpaceTimeLoad, load_of
from heatmix.spaces.quadrature.gauss import Gauss
from heatmix.spaces.space import START, Space

DEGREE = 3
"""Of the state in each step."""
SETTLED = 0.02
"""The share of the accuracy for a linearisation's error, which is about its step squared."""
# The relative accuracy of a reduced model, and of the shapes.
_ACCURACY = 1e-8
# On steps that double, this degree follows the root of t to seven digits.
_RESPONSE_DEGREE, _DOUBLINGS = 6, 20
_FEW_JUMPS = 20  # more are the rows of a table


class Shapes:
    """Functions of space, whole on every rank."""

    def __init__(self, space: Space, coefficients: Array) -> None:
        self.space, self.coefficients = space, coefficients
        self.at = cache(self._at)
        self.grams = cache(self._grams)

    def _at(self, places: Places) -> Array:
        parts = np.array_split(self.coefficients, len(self.coefficients) // 32 + 1)
        return np.vstack([places.values(self.space.basis, part) for part in parts])

    def _grams(self, support: Support, aim: Expression) -> "_Grams":
        return _Grams(self, support, aim)


class _Grams:
    """For ‖y − aim‖² over a support, as a form in y's coordinates and a last one that is 1."""

    def __init__(self, shapes: Shapes, support: Support, aim: Expression) -> None:
        self._sampling = shapes.space.sampling(support, aim)
        values = self._sampling.points.of(shapes.space.basis, shapes.coefficients)
        self._values, self._aim = values.reshape(len(values), -1), aim
        self._moves, self._varies = support.moves, support.moves or "t" in aim.variables
        self.measure = float(allreduce(self._weights(ONE, 0.0).sum()))
        self._of_shapes, self._whole = cache(self._shapes_at), cache(self._whole_at)

    def at(self, t: float) -> Array:
        return self._whole_at(t) if self._varies else self._whole(0.0)

    def _weights(self, function: Expression, t: float) -> Array:
        return self._sampling.weights(function, START + t).ravel()

    def _shapes_at(self, t: float) -> Array:
        return np.asarray(allreduce((self._values * self._weights(ONE, t)) @ self._values.T))

    def _whole_at(self, t: float) -> Array:
        own = self._shapes_at(t) if self._moves else self._of_shapes(0.0)
        mixed = -allreduce(self._values @ self._weights(self._aim, t))
        of_aim = allreduce(self._weights(self._aim * self._aim, t).sum())
        return np.block([[own, mixed[:, None]], [mixed, of_aim]])


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """The coordinates of the state at some times, for the unknowns u and a last one that is 1."""

    shapes: Shapes
    blocks: list[Array]
    """Along the diagonal, each shaped (time, unknown, shape)."""

    def state(self, u: Array) -> Array:
        """Shaped (time, shape)."""
        parts = np.split(np.append(u, 1), np.cumsum([each.shape[1] for each in self.blocks[:-1]]))
        return np.hstack([part @ block for part, block in zip(parts, self.blocks, strict=True)])

    def rises(self, u: Array, times: Indices) -> Array:
        """The most that these curves change the state anywhere, at some of the times."""
        change = (self.state(u) - self.state(0 * u))[times]
        flat = self.shapes.coefficients.reshape(change.shape[1], -1)
        return np.asarray(np.abs(change @ flat).max(axis=1))

    def rows(self, times: Indices | int, functionals: Array) -> Array:
        """Each functional of the coordinates at its time, or all at one, as a row."""
        ends = np.cumsum([each.shape[2] for each in self.blocks[:-1]])
        pairs = zip(self.blocks, np.split(functionals[..., None], ends, axis=1), strict=True)
        return np.hstack([(block[times] @ part)[..., 0] for block, part in pairs])

    def averaged(self, matrix: SparseArray) -> "Sensitivity":
        return Sensitivity(self.shapes, [along(matrix, block, 0) for block in self.blocks])


class Responses:
    """For any evolution, by one solve for each unknown on the plan's own steps."""

    def __init__(self, model: Model, space: Space) -> None:
        self.model, self.space = model, space
        self._known = KnownLoads(space, [])

    def _evolution(self, time: Basis) -> tuple[Evolution, Loads]:
        """With the loads of the model's own data."""
        loads = self._known.over(time)
        start = load_of(self.space, self.model.equation.capacity * self.model.initial)
        loads.add(along(time.table(START).T, start, 0))
        return heat_evolution(self.space, time), loads

    def start_from(self, state: Field, plan: Plan) -> None:
        """Take note of an answer on another grid."""

    def follow(self, state: Field, plan: Plan) -> float:
        """Linearise nearer to this answer from now on, and tell how far off it was, relatively."""
        return 0.0

    def on(self, curves: CurveSpace, steps: Array, times: Array) -> Sensitivity:
        time = Basis(Family("discontinuous", DEGREE), steps)
        (evolution, given), rule = self._evolution(time), Gauss(steps, DEGREE + 1)
        tests = time.matrix(rule.points).T * rule.weights

        def loads(u: Array) -> Loads:
            moments = (tests @ curves.plan(u).at(rule.points).T).T
            drives = zip((each.drive for each in self.model.heaters.values()), moments, strict=True)
            found = Loads(np.zeros(evolution.shape), drives={d: own for d, own in drives if d})
            for in_time, unit_loads in zip(moments, self._unit_loads, strict=True):
                for support, shape in unit_loads if in_time.any() else ():
                    found.add(np.multiply.outer(in_time, shape), support.held)
            return found

        # One random curve for each heater excites every shape that any of its curves does.
        heaters = curves.spread(np.arange(len(curves.ends)))
        noise = np.random.default_rng(0).normal(size=len(heaters))
        trials = [loads(noise * (heaters == k)) for k in range(len(curves.ends))]
        shapes = _spanning(np.concatenate(self._solved(evolution, [*trials, given])))
        table = time.matrix(times * (1 - SAME_TIME / 100))
        columns = [
            table @ _coordinates(self.space.coefficients(evolution.state(each)), shapes)
            for each in (*map(loads, np.eye(len(heaters))), given)
        ]
        return Sensitivity(Shapes(self.space, shapes), [np.stack(columns, axis=1)])

    @cached_property
    def _unit_loads(self) -> list[list[tuple[Support, Array]]]:
        def load(support: Support, shape: Expression) -> tuple[Support, Array]:
            sampling = self.space.sampling(support, shape)
            return support, sampling.test(sampling.weights(shape, START))[0]

        return [[load(*each) for each in h.unit_loads] for h in self.model.heaters.values()]

    def _solved(self, evolution: Evolution, loads: Sequence[Loads]) -> list[Array]:
        for each in loads:
            evolution.improve_state(each, _ACCURACY)
        return [self.space.coefficients(evolution.state(each)) for each in loads]


class Convolutions(Responses):
    """For an operator that does not change in time, by Duhamel's principle.

    One solve for each heater gives its response to a unit step, on steps that double from almost
    nothing. A curve is a sum of steps and ramps, so no knots and no horizon need another solve.
    """

    def __init__(self, model: Model, space: Space, level: int) -> None:
        super().__init__(model, space)
        end, marks = model.horizon, breakpoints(model, "t")
        steps = merged(np.array([0, end]), end * 0.5 ** np.arange(1, _DOUBLINGS))
        steps = no_wider_than(merged(steps, marks), min(end / 8, longest_step(model)))
        steps = graded(steps, marks[1:-1], 4) if len(marks) < _FEW_JUMPS else steps
        steps = divided(steps, 2 ** min(level, 3))
        time = Basis(Family("discontinuous", _RESPONSE_DEGREE), steps)
        evolution, given = self._evolution(time)
        loads = [Loads(np.zeros(evolution.shape)) for _ in model.heaters]
        for own, heater in zip(loads, model.heaters.values(), strict=True):
            for support, shape in heater.unit_loads:
                own.add(SpaceTimeLoad(space, shape, support)(time), support.held)
        states = self._solved(evolution, [*loads, given])
        shapes = [_spanning(state) for state in states]
        self._shapes = Shapes(space, np.concatenate(shapes))
        taylor = [time.table(steps[:-1], k) / factorial(k) for k in range(time.degree, -1, -1)]
        *self._steps, self._free = (
            PPoly(np.array(taylor) @ _coordinates(*pair), steps)
            for pair in zip(states, shapes, strict=True)
        )
        self._ramps = [step.antiderivative() for step in self._steps]

    def on(self, curves: CurveSpace, steps: Array, times: Array) -> Sensitivity:
        before = times * (1 - SAME_TIME / 100)
        since, blocks = np.maximum(before[:, None] - curves.knots[:-1], 0), []
        for ends, step, ramp in zip(curves.ends, self._steps, self._ramps, strict=True):
            starts, finishes = ends[::2].toarray(), ends[1::2].toarray()
            jumps = starts - np.vstack([0 * finishes[:1], finishes[:-1]])
            kinks = np.diff((finishes - starts) / np.diff(curves.knots)[:, None], axis=0, prepend=0)
            block = np.zeros(())
            for response, changes in ((step, jumps), (ramp, kinks)):
                lags = since[:, used := changes.any(axis=1)]
                block = block + changes[used].T @ (response(lags) * (lags > 0)[..., None])
            blocks.append(block)
        return Sensitivity(self._shapes, [*blocks, self._free(before)[:, None]])


def graded(steps: Array, jumps: Array, layers: int) -> Array:
    """The steps, with shorter and shorter ones toward the start of each that follows a jump."""
    first = np.searchsorted(steps, jumps * (1 + SAME_TIME), side="right") - 1
    shares = 0.25 ** np.arange(1, layers + 1)
    return merged(steps, np.ravel(steps[first, None] + np.diff(steps)[first, None] * shares))


def _spanning(states: Array) -> Array:
    """Orthonormal coefficients that span some others, however these differ in size."""
    flat = states.reshape(len(states), -1)
    sizes = np.linalg.norm(flat, axis=1, keepdims=True)
    _, values, vectors = np.linalg.svd(flat / np.where(sizes, sizes, 1), full_matrices=False)
    kept = vectors[: max(np.count_nonzero(values > _ACCURACY * values[0]), 1)]
    return np.asarray(broadcast(kept).reshape(-1, *states.shape[1:]))


def _coordinates(states: Array, shapes: Array) -> Array:
    return np.asarray(states.reshape(len(states), -1) @ shapes.reshape(len(shapes), -1).T)
