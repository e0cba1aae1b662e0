"""The computed control, as the simulation applies it and as the gap measures it."""

from collections.abc import Iterator

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.contraction import along, spread
from heatmix.elements.points import Points
from heatmix.model.support import Support
from heatmix.runtime.ranks import allreduce
from heatmix.solution.discrete import DiscreteSolution
from heatmix.verify.elements import Elements, Table
from heatmix.verify.gauss import Step, batches
from heatmix.verify.simulation import Loads

# Values of each step that are asked for again through `Solution.control`, and the relative
# difference that the two ways of evaluating one function owe to rounding.
_AUDITED = 24
_ROUNDING = 1e-9


class FieldControl:
    """The control on one support."""

    def __init__(self, elements: Elements, solution: DiscreteSolution, support: Support) -> None:
        self._solution, self._support, self._model = solution, support, solution.model
        self._weight = self._model.inverse_square_weight
        self._rule = elements.quadrature(support, self._weight, self._model.conormal(support))
        self._tables = {elements: elements.table(self._rule.points)}
        self._remembered: dict[tuple[float, float], Array] = {}
        self._random = np.random.default_rng(0)
        self._samples: list[tuple[Array, Array, Array]] = []
        self.squared_cost = 0.0
        """This rank's part, over the steps applied so far."""

    def _table(self, elements: Elements) -> Table:
        if elements not in self._tables:
            self._tables[elements] = elements.table(self._rule.points)
        return self._tables[elements]

    def _sampled(self, step: Step) -> Iterator[tuple[Array, Array, Array, Array]]:
        """Yield some times, the weights of ρ₀⁻² then, and v and ρ₀²v at the points."""
        model, points, support = self._model, self._rule.points, self._support.indicator
        for times, lengths in batches(*step.rule(model, [self._weight, support])):
            if (weights := self._remembered.get((times[0], times[-1]))) is None:
                weights = self._rule.weights(self._weight, times)
                weights = spread(lengths, 0, weights.ndim) * weights
                if "t" in support.variables and model.dimension < 3:  # cut cells are dear
                    self._remembered[times[0], times[-1]] = weights
            control = self._solution.control_on(self._support, points, times)
            weight = points.evaluate(self._weight, times)
            yield (
                times,
                weights,
                control,
                control * np.where(weight > 1e-290, 1 / (weight + 1e-300), 0),
            )

    def apply(self, step: Step, loads: Loads) -> None:
        """Add the control to the loads of a step."""
        moments = np.zeros((step.size, *self._rule.points.shape))
        for times, weights, control, adjoint in self._sampled(step):
            weighted = weights * adjoint
            moments += along(step.table(times).T, weighted, 0)
            self.squared_cost += np.vdot(weighted, adjoint)
            self._note(self._rule.points, times, control)
        load = next(iter(self._tables.values())).test(moments)
        if self._support.normal is None:
            loads.heat += load
        else:
            loads.temperature = load + (0 if loads.temperature is None else loads.temperature)

    def gaps(
        self, step: Step, fine: tuple[Elements, Array], coarse: tuple[Elements, Array]
    ) -> Array:
        """This rank's part of ‖v − p‖², of ‖p′ − p‖² and of ‖v − p′‖² in one step.

        p and p′ are the controls that the finer and the coarser adjoint state ask for.
        """
        squares = np.zeros(3)
        observed = [self._table(elements).values(u) for elements, u in (fine, coarse)]
        for times, weights, _, given in self._sampled(step):
            p, rough = (along(step.table(times)[:, : len(u)], u, 0) for u in observed)
            squares += [np.vdot(weights * e, e) for e in (given - p, rough - p, given - rough)]
        return squares

    def _note(self, points: Points, times: Array, control: Array) -> None:
        if control.size:
            index = np.unravel_index(
                self._random.integers(control.size, size=_AUDITED), control.shape
            )
            inside = np.broadcast_to(points.evaluate(self._support.indicator, times), control.shape)
            applied = np.where(inside[index], control[index], 0.0)
            self._samples.append((points.coordinates(index[1:]), times[index[0]], applied))

    def discrepancy(self, body: Points) -> float:
        """How far, relatively, the control that a user gets is from the one that was applied.

        The simulation asks for the control on whole lattices. This asks again point by point, as a
        user does, in the support and all over the body.
        """
        if self._support.normal is None:
            times = self._model.horizon * np.array([0.11, 0.53])
            outside = (
                body.evaluate(self._support.indicator, times) + np.zeros((2, *body.shape)) == 0
            )
            if outside.any():
                index = tuple(self._random.choice(np.argwhere(outside), 4 * _AUDITED).T)
                self._samples.append((body.coordinates(index[1:]), times[index[0]], 0.0 * index[0]))
        squares = np.zeros(2)
        if self._samples:
            x, t, applied = map(np.concatenate, zip(*self._samples, strict=True))
            squares += np.sum([(self._solution.control(x, t) - applied) ** 2, applied**2], axis=1)
        wrong, whole = np.sqrt(allreduce(squares))
        return 0.0 if wrong <= _ROUNDING * whole else float(wrong / max(whole, wrong))
