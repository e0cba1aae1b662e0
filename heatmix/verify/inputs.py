"""Each computed input, as one simulation applies it and as the gap measures it.

The cost of an input v is ‖v/√ω‖, where the weight ω is ρ₀⁻² over its price. Since ω may vanish, the
code works with v/ω, which is tame, and puts ω into the weights of the quadrature.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cache, partial

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.contraction import along, spread
from heatmix.elements.nodes import divided, merged
from heatmix.elements.obstacle import Obstacle
from heatmix.model.inputs import FreeField, Heater, Input, is_bounded
from heatmix.model.support import BODY, Support
from heatmix.runtime.ranks import allreduce, is_root
from heatmix.solution.discrete import DiscreteSolution
from heatmix.verify.audit import Audit
from heatmix.verify.elements import START
from heatmix.verify.gauss import Step, batches, composite, lobatto_rule, unit_rule
from heatmix.verify.simulation import Simulation, Slab, Source, StepLoads
from heatmix.verify.stepping import integration

# By dimension: the parts of a step for a clipped field, whose kinks no rule follows.
_PARTS = {0: 50, 1: 5, 2: 2, 3: 1}
# A heater's curve is integrated until two rules agree on a piece to this share of the step's size.
_AGREEMENT = 1e-12
_MOST_HALVINGS = 40
# A free level gets a spring of this share of price/T, to make its obstacle problem definite.
_WEAK_SPRING = 1e-3
_TRIED_VALUES = 400


class Applied(ABC):
    """Its sums are this rank's part, over the steps applied so far."""

    def __init__(self, simulation: Simulation, solution: DiscreteSolution, given: Input) -> None:
        self._simulation, self._elements, self._solution = simulation, simulation.elements, solution
        self._model, self.given = solution.model, given
        self.squared_cost = self.energy = 0.0

    @abstractmethod
    def apply(self, step: Step, loads: StepLoads) -> None:
        """Add the control to the loads of a step."""

    @abstractmethod
    def gaps(self, fine: Slab, coarse: Slab) -> Array:
        """In one step: the gap between v and p, between p′ and p, between v and p′, and ‖p‖².

        p and p′ are what the finer and the coarser adjoint state ask for, before any clip.
        """

    def _gaps(
        self, weights: Array, weight: Array | float, v: Array, p: Array, coarse_p: Array
    ) -> Array:
        """All three are divided by `weight`, which `weights` hold."""
        if not is_bounded(self.given):
            differences = v - p, coarse_p - p, v - coarse_p, p
            return np.array([np.vdot(weights * e, e) for e in differences])
        with np.errstate(over="ignore"):
            bounds = self.given.lower / (weight + 1e-300), self.given.upper / (weight + 1e-300)
        best, other = (np.clip(each, *bounds) for each in (p, coarse_p))
        # ‖v − p‖² − ‖clip(p) − p‖², as a product that does not cancel.
        triples = (v, best, p), (other, best, p), (v, other, coarse_p)
        gaps = [np.vdot(weights * (a - b), a + b - 2 * c) for a, b, c in triples]
        return np.array([*gaps, np.vdot(weights * p, p)])


class _AppliedField(Applied):
    """A free field on one support."""

    def __init__(
        self,
        simulation: Simulation,
        solution: DiscreteSolution,
        given: FreeField,
        support: Support,
        audit: Audit,
    ) -> None:
        super().__init__(simulation, solution, given)
        model, self._support, self._audit = self._model, support, audit
        self._weight = model.weight.inverse_square
        functions = self._weight, model.conormal(support)
        self._rule = self._elements.quadrature(support, *functions, dense=is_bounded(given))
        self._table = cache(lambda elements: elements.table(self._rule.points))
        self._remembered: dict[tuple[float, float], Array] = {}
        self._dimension = model.dimension - 1 if support.on_wall else model.dimension
        self._parts = _PARTS[self._dimension] if is_bounded(given) else 1

    def _sampled(self, step: Step) -> Iterator[tuple[Array, Array, Array, Array]]:
        """Yield some times, the weights of ρ₀⁻² then, ρ₀⁻² itself, and v at the points."""
        model, points, support = self._model, self._rule.points, self._support
        lines = np.linspace(step.start, step.end, self._parts + 1).tolist()
        rule = step.rule(model.domain, [self._weight, support.indicator], lines)
        for times, lengths in batches(*rule, cheap=self._dimension <= 1):
            if (weights := self._remembered.get((times[0], times[-1]))) is None:
                weights = self._rule.weights(self._weight, times)
                weights = spread(lengths, 0, weights.ndim) * weights
                if support.moves and model.dimension < 3:  # cut cells are dear
                    self._remembered[times[0], times[-1]] = weights
            control = self._solution.control_on(support, points, times)
            yield times, weights, points.evaluate(self._weight, times), control

    def apply(self, step: Step, loads: StepLoads) -> None:
        moments = np.zeros((step.size, *self._rule.points.shape))
        for times, weights, weight, control in self._sampled(step):
            weighted = weights * (adjoint := control * _reciprocal(weight))
            moments += along(step.table(times).T, weighted, 0)
            self.squared_cost += np.vdot(weighted, adjoint)
            self._audit.note(self._support, self._rule.points, times, control)
        if not self._support.held:  # there the heat is the flux, which `Energy` notes
            self.energy += moments[0].sum()
        loads.add(self._support, self._table(self._elements).test(moments))

    def gaps(self, fine: Slab, coarse: Slab) -> Array:
        squares = np.zeros(4)
        slabs = (fine, coarse)
        observed = [self._table(slab.elements).values(slab.on(self._support)) for slab in slabs]
        for times, weights, weight, control in self._sampled(fine.step):
            p, coarse_p = (
                along(s.step.table(times), u, 0) for s, u in zip(slabs, observed, strict=True)
            )
            squares += self._gaps(weights, weight, control * _reciprocal(weight), p, coarse_p)
        return squares


def _reciprocal(weight: Array) -> Array:
    return np.where(weight > 1e-290, 1 / (weight + 1e-300), 0)


class _AppliedHeater(Applied):
    """A heater. Its switches are found from its curve alone, by halving where rules disagree."""

    def __init__(self, simulation: Simulation, solution: DiscreteSolution, given: Heater) -> None:
        super().__init__(simulation, solution, given)
        self._heater = given
        self._rules: dict[float, tuple[Array, Array, Array]] = {}
        self._shapes = cache(
            lambda elements: [Source(elements, shape, s) for s, shape in given.unit_loads]
        )
        pairs = zip(self._shapes(self._elements), given.unit_loads, strict=True)
        self._power = sum(each.rule.weights(f, START).sum() for each, (s, f) in pairs if not s.held)

    def _rule(self, step: Step) -> tuple[Array, Array, Array]:
        """Times, weights and the curve."""
        if step.start not in self._rules:
            lines = self._model.domain.interfaces(self._model.weight.inverse_square).lines("t")
            nodes = merged(np.linspace(step.start, step.end, 5), lines)
            count = step.size + 3
            for _ in range(_MOST_HALVINGS if is_bounded(self._heater) else 0):
                # Lobatto's rule has the ends, so no switch hides between an end and a point.
                rules = unit_rule(count), lobatto_rule(count)
                sums = [self._sums(nodes, *rule) for rule in rules]
                wrong = np.abs(sums[0] - sums[1]) > _AGREEMENT * np.abs(sums[0]).sum()
                if not wrong.any():
                    break
                parts = nodes[:-1][wrong, None] + np.diff(nodes)[wrong, None] * np.arange(1, 8) / 8
                nodes = np.union1d(nodes, parts)
            times, weights = composite(nodes, count)
            curve = self._solution.heater(self._heater.name, times)
            self._rules[step.start] = times, weights, curve
        return self._rules[step.start]

    def _sums(self, nodes: Array, points: Array, weights: Array) -> Array:
        times = nodes[:-1, None] + np.diff(nodes)[:, None] * np.clip(points, 1e-9, 1 - 1e-9)
        curve = self._solution.heater(self._heater.name, times.ravel()).reshape(times.shape)
        return np.asarray(np.diff(nodes) * (curve @ weights))

    def apply(self, step: Step, loads: StepLoads) -> None:
        times, weights, curve = self._rule(step)
        moments = step.table(times).T @ (weights * curve)
        self._add(moments, loads)
        if is_root():  # every rank has the whole curve
            self.squared_cost += self._squared_cost(step)
        self.energy += self._power * moments[0]

    def _add(self, moments: Array, loads: StepLoads) -> None:
        for shape in self._shapes(self._elements):
            loads.add(shape.support, spread(moments, 0, loads.heat.ndim) * shape.steady)
        if (drive := self._heater.drive) is not None:
            loads.drives[drive] = loads.drives.get(drive, 0) + moments

    def _squared_cost(self, step: Step) -> float:
        times, weights, curve = self._rule(step)
        inverse = self._heater.price * _reciprocal(self._model.weight.profile(times))
        return float(weights @ (curve * (inverse * curve)))

    def _signal(self, slab: Slab) -> Array:
        """B*φ, in the step's polynomials."""
        pairs = ((slab.on(s.support), s.steady[0]) for s in self._shapes(slab.elements))
        moments = allreduce(sum(np.tensordot(u, g, g.ndim) for u, g in pairs))
        return np.asarray(moments + slab.drives.get(self._heater.drive, 0))

    def gaps(self, fine: Slab, coarse: Slab) -> Array:
        times, weights, curve = self._rule(fine.step)
        weight = self._model.weight.profile(times) / self._heater.price
        asked = (slab.step.table(times) @ self._signal(slab) for slab in (fine, coarse))
        gaps = self._gaps(weights * weight, weight, curve * _reciprocal(weight), *asked)
        return gaps if is_root() else np.zeros(4)


class AppliedSmoothHeater(_AppliedHeater):
    """A heater that pays for its slope. The adjoint asks for price u′ = ∫(B*φ + μ) from t to T.

    The measure μ is the bounds' multiplier. Any μ gives a bound, if it makes that integral zero at
    t = 0, and if its integral against the curve's distance from its bounds is added twice.
    """

    def __init__(self, simulation: Simulation, solution: DiscreteSolution, given: Heater) -> None:
        super().__init__(simulation, solution, given)
        steps, curve = simulation.steps, partial(solution.heater, given.name)
        ends = np.array([0, *(step.end for step in steps)])
        times, self._weights = composite(divided(ends, 4), steps[0].size + 1)
        nudge = 1e-3 * self._weights
        self._slopes = (curve(times + nudge) - curve(times - nudge)) / (2 * nudge)
        self._times = dict(zip(ends, np.split(times, len(steps)), strict=False))
        # The weights' partial sums lie between the points. That is where μ has its masses.
        values = curve(np.minimum(np.append(0, np.cumsum(self._weights)), ends[-1]))
        self.room = given.lower - values, given.upper - values
        """How far the curve may move down and up there."""
        self.mean = float(self._weights @ values[1:] / ends[-1])
        self.peak = float(np.abs(values).max())
        self.ramp_cost = given.price / ends[-1]
        """The squared cost of a rise by 1 over the horizon."""
        self._totals, self._integrals = np.zeros(2), list[Array]()

    def _squared_cost(self, step: Step) -> float:
        return 0.0 if step.start else self._heater.price * float(self._weights @ self._slopes**2)

    def apply_constant(self, level: float, step: Step, loads: StepLoads) -> None:
        self._add(level * step.length * np.eye(step.size)[0], loads)

    def gaps(self, fine: Slab, coarse: Slab) -> Array:
        """All of them come with the first step, which the adjoint reaches last."""
        times, integrals = self._times[fine.step.start], []
        for i, slab in enumerate((fine, coarse)):
            # The signal's polynomials fix those of its integral, but for the last.
            step, signal = slab.step, slab.step.length * self._signal(slab)
            own = step.table(times)[:, :-1] @ (integration(step.size).T @ signal)[:-1]
            integrals.append(self._totals[i] + own)
            self._totals[i] += signal[0]
        self._integrals.insert(0, np.array(integrals))
        if fine.step.start or not is_root():
            return np.zeros(4)
        price, (asked, coarse_asked) = self._heater.price, np.hstack(self._integrals)
        weights, spring = self._weights / price, _WEAK_SPRING * self.ramp_cost
        masses = self._masses(np.append(self._totals[0], asked - price * self._slopes), spring)
        held = np.cumsum(masses[::-1])[::-1]
        rest = (self._totals[0] + held[0]) ** 2 / spring
        rest -= 2 * masses @ np.select([masses > 0, masses < 0], self.room)
        found = price * self._slopes - held[1:]
        differences = asked - found, coarse_asked - asked, coarse_asked - found, asked
        return np.asarray(np.square(differences) @ weights + [rest, 0, rest, 0])

    def _masses(self, residuals: Array, spring: float) -> Array:
        """The best μ: that of the obstacle problem for the curve's error, in broken lines."""
        if not is_bounded(self._heater):
            return np.zeros(len(residuals))
        from scipy.sparse import diags_array

        links, load = self._heater.price / self._weights, -np.diff(residuals, append=0)
        diagonal = np.append(spring, links) + np.append(links, 0)
        matrix = diags_array([-links, diagonal, -links], offsets=[-1, 0, 1])
        error, sides = Obstacle(matrix, 1).solve(load, *self.room)
        return np.asarray(-sides * np.maximum(sides * (load - matrix @ error), 0))


class _AppliedOven(_AppliedHeater):
    """A heater that switches. Its curve is stationary wherever it jumps, so that is tested too.

    The gap gains twice the Hamiltonian's excess over its least value, among many values of u.
    """

    def gaps(self, fine: Slab, coarse: Slab) -> Array:
        heater, step, shares = self._heater, fine.step, 3.0 ** -np.arange(1, 18)
        nodes = step.start + step.length * np.unique([0, *shares, 0.5, *(1 - shares), 1])
        times, lengths = composite(nodes, 3)
        curve, rows = self._solution.heater(heater.name, times), np.arange(len(times))
        tried = np.linspace(max(heater.lower, -heater.upper), heater.upper, _TRIED_VALUES)
        u = np.column_stack([curve, np.tile(tried, (len(times), 1))])
        inverse = heater.price * _reciprocal(self._model.weight.profile(times))
        excesses = []
        for slab in (fine, coarse):
            powers = slab.drives[heater.name].copy()
            powers[0] += self._signal(slab) - slab.drives[heater.drive]  # of its linear walls
            signals = powers @ slab.step.table(times).T
            heat = sum(s[:, None] * u**k for k, s in enumerate(signals, 1))
            hamiltonian = inverse[:, None] * u**2 / 2 - heat
            excesses.append(
                (inverse > 0)[:, None] * (hamiltonian - hamiltonian.min(axis=1)[:, None])
            )
        own, other = (lengths @ each[:, 0] for each in excesses)
        between = lengths @ excesses[0][rows, excesses[1].argmin(axis=1)]
        more = 2 * np.array([own, between, other, 0]) if is_root() else 0
        return np.asarray(super().gaps(fine, coarse) + more)


class _AppliedStart(Applied):
    """A change of the initial state, which is a load at the start of the first step."""

    def __init__(self, simulation: Simulation, solution: DiscreteSolution, given: Input) -> None:
        super().__init__(simulation, solution, given)
        self._capacity = capacity = self._model.equation.capacity
        self._rule = self._elements.quadrature(BODY, capacity)
        # Divided by the capacity, it is smooth where that jumps.
        points = self._rule.points
        self._adjoint = solution.initial_change_on(points) / points.evaluate(capacity, START)
        self._weights = self._rule.weights(capacity * capacity, START)
        # The true capacity at the start, over that of the linear equation.
        start = points.x, points.labels, solution.start_on(points)
        self._ratio = self._model.capacity_at(*start) / points.evaluate(capacity, START)

    def apply(self, step: Step, loads: StepLoads) -> None:
        if step.start == 0:
            load = self._elements.table(self._rule.points).test(self._weights * self._adjoint)
            loads.heat += self._simulation.first * load
            self.squared_cost += np.vdot(self._weights * self._adjoint, self._adjoint)

    def gaps(self, fine: Slab, coarse: Slab) -> Array:
        if fine.step.start > 0:
            return np.zeros(4)
        p, coarse_p = (
            slab.elements.table(self._rule.points).values(slab.at(START)) for slab in (fine, coarse)
        )
        return self._gaps(
            self._weights, 1.0, self._adjoint, self._ratio * p, self._ratio * coarse_p
        )


def applied_inputs(
    simulation: Simulation, solution: DiscreteSolution, audit: Audit
) -> list[Applied]:
    found: list[Applied] = []
    for given in solution.model.inputs:
        if isinstance(given, FreeField):
            for support in given.supports:
                found.append(_AppliedField(simulation, solution, given, support, audit))
        elif isinstance(given, Heater) and solution.model.switches(given):
            found.append(_AppliedOven(simulation, solution, given))
        elif isinstance(given, Heater):
            kind = AppliedSmoothHeater if given.order else _AppliedHeater
            found.append(kind(simulation, solution, given))
        else:
            found.append(_AppliedStart(simulation, solution, given))
    return found
