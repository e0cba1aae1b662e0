"""Check a solution: simulate its control, and bound its error by the duality gap.

For ε > 0, any control v and any final adjoint state φ_T, with y_v and φ̃ their simulations,

    ‖ρ₀(v − v*)‖² ≤ ‖ρ₀v − ρ₀⁻¹φ̃‖²_q + ‖y_v(T) − y_T + εφ_T‖²/ε.

That holds as far as the simulations are exact, so each is run at two degrees, and the difference
between the two is added.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from heatmix.arrays import Array
from heatmix.expressions.expression import ONE, Expression
from heatmix.expressions.sampling import evaluate, scattered
from heatmix.model.breakpoints import weight_profile
from heatmix.model.support import BODY
from heatmix.runtime.ranks import allreduce, broadcast
from heatmix.solution.discrete import DiscreteSolution
from heatmix.solution.verification import Gap, History, Verification
from heatmix.verify.box import BoxElements
from heatmix.verify.controls import FieldControl
from heatmix.verify.elements import Elements, norm
from heatmix.verify.gauss import Step, composite, orthonormal
from heatmix.verify.levels import simulations
from heatmix.verify.simulation import START, Loads, Simulation, Source

# The finer simulation's error is taken as at most this many times its distance from the coarser.
_SAFETY = 1.5
# Where in each step ‖y(t)‖ is noted for the picture.
_HISTORY = np.linspace(0, 1, 21)[1:]


class _Run:
    """A forward simulation, under a solution's control or under none."""

    def __init__(self, simulation: Simulation, solution: DiscreteSolution | None = None) -> None:
        elements = simulation.elements
        self.controls = (
            [FieldControl(elements, solution, w) for w in elements.model.control_supports]
            if solution
            else []
        )
        table, squares = orthonormal(_HISTORY, simulation.steps[0].size), []
        for u in simulation.forward(self._control):
            flat = u.reshape(len(u), -1)
            squares.append(
                ((table @ (flat @ elements.mass(u).reshape(flat.shape).T)) * table).sum(1)
            )
        self.final = simulation.at_end(u)
        self.times = np.concatenate([s.start + s.length * _HISTORY for s in simulation.steps])
        self.norms = np.sqrt(np.abs(allreduce(np.concatenate(squares))))

    def _control(self, step: Step, loads: Loads) -> None:
        for control in self.controls:
            control.apply(step, loads)


class _Body:
    """Moves functions onto the finer elements, and from them to the coarser."""

    def __init__(self, fine: Elements, coarse: Elements) -> None:
        rule = fine.quadrature(BODY)
        self.elements, self.points, self._weights = fine, rule.points, rule.weights(ONE, START)
        self._fine, self._coarse = (elements.table(rule.points) for elements in (fine, coarse))

    def projected(self, values: Array) -> Array:
        return self.elements.project(self._fine.test(self._weights * values))

    def lifted(self, coarse: Array) -> Array:
        return self.projected(self._coarse.values(coarse))

    def coarse_load(self, u: Array) -> Array:
        return self._coarse.test(self._weights * self._fine.values(u))


class _Target:
    """A function, as its projection and the norm of what the elements cannot hold."""

    def __init__(self, elements: Elements, function: Expression) -> None:
        self._elements, self._rest = elements, 0.0
        self.projection = np.zeros((1, *elements.shape))
        if not function.is_zero:
            source = Source(elements, function)
            self.projection = elements.project(source.steady)
            whole = _squared_norm(source, function)
            rest = whole - norm(elements, self.projection) ** 2
            self._rest = rest if rest > 1e-13 * whole else 0.0  # below that it is rounding

    def distance(self, u: Array) -> float:
        return float(np.sqrt(norm(self._elements, u - self.projection) ** 2 + self._rest))


def _squared_norm(source: Source, function: Expression) -> float:
    return abs(float(allreduce(source.rule.weights(function * function, START).sum())))


def check(
    solution: DiscreteSolution, effort: int = 0, tolerance: float | None = None
) -> Verification:
    """The tolerance only tells the simulations how far to iterate."""
    model, cost = solution.model, solution.result.cost
    coarse, fine = simulations(solution, effort, tolerance or 1e-7)
    rough, run, free = _Run(coarse, solution), _Run(fine, solution), _Run(fine)
    body, target = _Body(fine.elements, coarse.elements), _Target(fine.elements, model.target)
    lifted = body.lifted(rough.final)
    discrepancy = max(control.discrepancy(body.points) for control in run.controls)
    history, gap = _history(fine, run, free), None
    if solution.epsilon > 0:
        squares = _gap(solution, fine, coarse, body, run.controls, [run.final, lifted], target)
        measured, simulation_error, due_to_time = np.sqrt(squares)
        # The figure that is printed has to be the cost of this very control.
        misreported = abs(cost - np.sqrt(abs(allreduce(sum(c.squared_cost for c in run.controls)))))
        measured = max(measured, misreported) + discrepancy * cost
        gap = Gap(float(measured), _SAFETY * float(simulation_error), float(due_to_time))
    moved = norm(fine.elements, run.final - free.final)
    return broadcast(
        Verification(
            simulated_final_norm=target.distance(run.final),
            free_final_norm=target.distance(free.final),
            initial_norm=float(history.free[0]),
            final_error=_SAFETY * norm(fine.elements, run.final - lifted) + discrepancy * moved,
            gap=gap,
            history=history,
        )
    )


def simulated_history(solution: DiscreteSolution) -> History:
    """‖y(t)‖ alone, well enough for a picture."""
    coarse, _ = simulations(solution, 0, 1e-2)
    return _history(coarse, _Run(coarse, solution), _Run(coarse))


def _history(simulation: Simulation, run: _Run, free: _Run) -> History:
    start = _squared_norm(simulation.initial, simulation.elements.model.initial) ** 0.5
    return History(
        np.append(0, run.times), np.append(start, run.norms), np.append(start, free.norms)
    )


def _gap(
    solution: DiscreteSolution,
    fine: Simulation,
    coarse: Simulation,
    body: _Body,
    controls: Iterable[FieldControl],
    finals: Sequence[Array],
    target: _Target,
) -> Array:
    """The squared gap of the finer simulation, between the two, and of the coarser."""
    model, elements, epsilon = solution.model, fine.elements, solution.epsilon
    miss, rough_miss = (u - target.projection for u in finals)
    end = solution.scheme.times[-1:]
    of_target, of_field, field = solution.final_dual
    dual = of_target * target.projection + of_field * body.projected(
        body.points.of_field(field, end)
    )
    dual -= _unseen_share(elements, epsilon) * (dual + miss / epsilon)
    adjoints = (
        fine.backward(elements.mass(dual), model.controls_a_temperature),
        coarse.backward(body.coarse_load(dual), model.controls_a_temperature),
    )
    squares = np.zeros(3)
    for step, u, rough in zip(reversed(fine.steps), *adjoints, strict=True):
        for control in controls:
            squares += control.gaps(step, (elements, u), (coarse.elements, rough))
    at_end = (miss + epsilon * dual, miss - rough_miss, rough_miss + epsilon * dual)
    return np.asarray(
        np.abs(allreduce(squares)) + [norm(elements, u) ** 2 / epsilon for u in at_end]
    )


def _unseen_share(elements: Elements, epsilon: float) -> Array | float:
    """For each mode of φ_T, the share of its final gap that is closed by changing that mode.

    The bound holds for any φ_T. A mode that dies before the weight lets the control see it can
    cancel its part of the gap at no cost, which makes the bound much closer for rough data.
    """
    model = elements.model
    if not isinstance(elements, BoxElements) or not elements.separable:
        return 0.0
    if elements.steady_potential is not model.equation.potential:
        return 0.0
    rates = np.maximum(elements.rates, 1 / model.horizon)
    to_go, weights = composite(model.horizon * np.append(0, 2.0 ** np.arange(-30, 1)), 4)
    weights = weights * weight_profile(model, model.horizon - to_go)
    ladder = np.geomspace(1 / model.horizon, max(rates.max(initial=0), 2 / model.horizon), 200)
    seen = np.interp(rates, ladder, np.exp(-2 * np.outer(ladder, to_go)) @ weights)
    if model.controls_a_temperature:
        # The squared flux of a sine is 2cλ/L. Ten times that allows for a c that varies.
        fluxes = (
            evaluate(model.conormal(w), scattered(model.bounds, 16)) for w in model.control_supports
        )
        shortest = min(map(model.bounds.length, model.space))
        seen *= 20 * rates * sum(np.abs(c).max() for c in fluxes) / shortest
    return np.asarray(epsilon / (epsilon + seen))
