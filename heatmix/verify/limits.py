"""Check a control that has limits: simulate it, and weigh its error by their multipliers μ.

For the least effort, μ drives the adjoint state as one more output, and the squared bound of
`check.py` gains 2⟨μ, room⟩, where the room is what the simulation leaves below the limits. That
holds for any μ ≥ 0 if the limits are kept. An excess η adds 2η times the mass of the optimal
multiplier, which is taken as at most twice that of μ. A reach is a limit on ‖y(T) − y_T‖², whose
multiplier is 1/2ε.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from math import hypot

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.curve_space import CurveSpace
from heatmix.elements.nodes import divided
from heatmix.elements.points import Points
from heatmix.model.outputs import Trajectory
from heatmix.model.plan import SAME_TIME, Multiplier
from heatmix.runtime.messages import counted
from heatmix.runtime.ranks import allreduce, broadcast
from heatmix.solution.discrete import DiscreteSolution
from heatmix.solution.verification import Certificate, Distance, Gap, Verification
from heatmix.verify.audit import Audit
from heatmix.verify.elements import Elements
from heatmix.verify.extremes import SAFETY, Extremes
from heatmix.verify.gauss import Step, composite
from heatmix.verify.inputs import Applied, applied_inputs
from heatmix.verify.levels import simulations
from heatmix.verify.outputs import FinalOnSupport, Tracked
from heatmix.verify.records import Energy, Norms
from heatmix.verify.simulation import Simulation, Slab, Source, StepLoads

_LOADS_AT_ONCE = 200


class _Weighted:
    """One inequality under its multiplier."""

    def __init__(self, solution: DiscreteSolution, given: Multiplier, steps: list[Step]) -> None:
        self._solution, self._given = solution, given
        nodes = np.array([0, *(step.end for step in steps)])
        times, weights = composite(nodes, steps[0].size + 2)
        instants = given.means.instants
        self._times, weights = np.append(times, instants), np.append(weights, 0 * instants)
        self._masses = given.side.sign * given.means.matrix(self._times, weights).T @ given.masses
        self._ends = nodes[1 + np.searchsorted(nodes[1:-1], self._times * (1 - SAME_TIME))]
        self._loads = cache(self._loads_in)
        self.sums = np.zeros(3)
        """Against μ: the room, and the finer state's distances from the coarser and the solve's."""

    def _loads_in(self, elements: Elements) -> Array:
        x, limit = self._given.x, self._given.side.limit
        parts = np.array_split(x, len(x) // _LOADS_AT_ONCE + 1)
        return np.concatenate([limit.loads(elements.point_loads, part) for part in parts])

    def _during(self, step: Step) -> tuple[Array, Array]:
        chosen = (self._ends == step.end) & self._masses.any(axis=1)
        return self._times[chosen], self._masses[chosen]

    def observe(self, fine: Slab, coarse: Slab) -> None:
        (times, masses), side, x = self._during(fine.step), self._given.side, self._given.x
        if not len(times):
            return
        axes = range(1, fine.values.ndim)
        y, other = (
            s.step.table(times)
            @ allreduce(np.tensordot(s.values, self._loads(s.elements), (axes, axes)))
            for s in (fine, coarse)
        )
        state = partial(self._solution.state_on, times=times * (1 - SAME_TIME))
        own = side.limit.loads(lambda at: state(Points(list(at.T))).T, x).T
        room = side.ceiling(x, times) - side.sign * y
        self.sums += [np.vdot(abs(masses), e) for e in (room, abs(y - other), abs(y - own))]

    def drive(self, simulation: Simulation, step: Step, loads: StepLoads) -> None:
        times, masses = self._during(step)
        moments = step.table(times).T @ masses
        loads.heat -= np.tensordot(moments, self._loads(simulation.elements), 1)


def check_plan(solution: DiscreteSolution, given: Certificate, accuracy: float) -> Verification:
    """`accuracy` only tells the simulations how far to iterate."""
    model, dual = solution.model, given.dual or solution
    asked = model.asked
    coarse, fine = simulations(replace(solution, stands_for_null=True), 0, accuracy / 100)
    audit, norms, energy = Audit(solution), Norms(fine), Energy(fine.elements)
    inputs = applied_inputs(fine, solution, audit)
    coarse_inputs = applied_inputs(coarse, solution, Audit(solution))
    steers = solution.result.final_norm is not None
    finals = [FinalOnSupport(dual, support) for support in asked.reach_on if steers]
    tracked = [Tracked(dual, each) for each in model.outputs if isinstance(each, Trajectory)]
    extremes = [Extremes(solution, limit, fine.elements) for limit in asked.all_limits]
    weighted = [_Weighted(solution, m, fine.steps) for m in given.multipliers if m.masses.size]
    runs = (
        s.forward(*(each.apply for each in own))
        for s, own in ((fine, inputs), (coarse, coarse_inputs), (fine, []))
    )
    ranges = []
    for run, coarse_run, free in counted(zip(*runs, strict=True), len(fine.steps), "the check"):
        norms.note(run, free)
        energy.note(run, free)
        nodal = fine.elements.coefficients(run.at(np.array([run.step.end])))
        ranges += [nodal.min(), nodal.max()]
        for output in (*finals, *tracked):
            output.observe(run, coarse_run, free)
        for limit in extremes:
            limit.note(run, coarse_run)
        for each in weighted:
            each.observe(run, coarse_run)
    worst = {side: found for limit in extremes for side, found in limit.worst.items()}
    distances = {each.output.figure: each.distance() for each in tracked}
    room, between, deviation = sum((each.sums for each in weighted), np.zeros(3))
    broken = sum(m.masses.sum() * max(worst[m.side].at_most, 0) for m in given.multipliers)
    # The first-order change of the objective, had the solve seen the state as the check does.
    defect, slack = deviation + between / 2, room + SAFETY * between + 2 * broken
    measure, final_error = sum(each.measure for each in finals) or 1.0, 0.0
    if finals:
        miss = hypot(*(each.distance().controlled for each in finals))
        free_miss = hypot(*(each.distance().free for each in finals))
        distances["final_norm"] = Distance(miss, free_miss, 0.0, 0.0)
        final_error = SAFETY * abs(miss - sum(each.coarse_miss for each in finals) ** 0.5)
        price = given.reach_price / measure**0.5
        defect += price * (abs(miss - (solution.result.final_norm or 0)) + final_error / 3)
        if radius := asked.radius(measure):
            over = miss + final_error - radius * measure**0.5
            slack += price * (2 * final_error - over + 2 * max(over, 0))
    gap, roughest = None, list[float]()
    if given.dual:
        outputs = [each for each in (*finals, *tracked) if each.epsilon < np.inf]
        measured, error, roughest = _gap(solution, (fine, coarse), inputs, outputs, weighted)
        measured += audit.discrepancy() * solution.result.cost
        whole = np.sqrt((measured + error) ** 2 + 2 * max(slack, 0))
        gap = Gap(measured, float(whole - measured), 0.0, solution.result.cost)
    for limit in extremes:
        least = max(0, *limit.by_step.values()) / 5
        roughest += [time for time, excess in limit.by_step.items() if excess > least]
    verification = Verification(
        distances=distances,
        final_error=final_error,
        final_max=max((each.largest for each in finals), default=None),
        volume=measure,
        energy=energy.total(inputs),
        energies=energy.of_heaters(inputs),
        largest=audit.largest(),
        gap=gap,
        history=norms.history(),
        null=False,
        ran_away=fine.ran_away,
        extremes={side.name: found for side, found in worst.items()},
        roughest=roughest,
        defect=float(defect),
        extent=float(np.ptp(ranges)),
    )
    return broadcast(verification)


def _gap(
    solution: DiscreteSolution,
    pair: tuple[Simulation, Simulation],
    inputs: Sequence[Applied],
    outputs: Sequence[Tracked],
    weighted: Sequence[_Weighted],
) -> tuple[float, float, list[float]]:
    """The root of the gap without the room, the simulations' share, and where it is largest."""
    drives = [each.drive for each in outputs] + [each.drive for each in weighted]
    runs = (s.backward(*(partial(drive, s) for drive in drives)) for s in pair)
    heaters = solution.model.heaters.values()
    shapes = [[Source(pair[0].elements, f, s) for s, f in each.unit_loads] for each in heaters]
    by_step, signals = list[Array](), list[tuple[Step, Array]]()
    for fine, coarse in counted(zip(*runs, strict=True), len(pair[0].steps), "the check, backward"):
        by_step.insert(0, allreduce(sum(each.gaps(fine, coarse) for each in inputs)))
        own = [
            sum(np.tensordot(fine.on(s.support), s.steady[0], s.steady.ndim - 1) for s in each)
            for each in shapes
        ]
        driven = [fine.drives.get(each.drive, np.zeros(fine.step.size)) for each in heaters]
        signals.insert(0, (fine.step, allreduce(np.array(own)) + np.array(driven)))
    asked = solution.model.asked
    on_inputs, shares = np.sum(by_step, axis=0), np.array(by_step)[:, 0]
    middles = np.array([step.start + step.length / 2 for step, _ in signals])
    is_coupled = asked.supply < np.inf or any(heater.rate < np.inf for heater in heaters)
    if is_coupled and solution.result.cost:
        on_inputs[0] = _projection_gap(solution, signals)
    on_outputs = sum(np.divide(each.squares[:2], each.epsilon) for each in outputs)
    measured, between = np.sqrt(np.abs(on_inputs[:2]) + np.abs(on_outputs)).tolist()
    cost = np.sqrt(abs(allreduce(sum(each.squared_cost for each in inputs))))
    misreported, error = abs(solution.result.cost - cost), max(SAFETY * between, measured / 10)
    return max(measured, misreported), error, middles[shares > shares.max() / 30].tolist()


def _projection_gap(solution: DiscreteSolution, signals: list[tuple[Step, Array]]) -> float:
    """‖v − p‖² less its least value over all curves within the bounds, the rates and the supply.

    That is no longer a clip of p, so it is a program of its own, on four times as many pieces.
    """
    from heatmix.optimiser import cone

    assert (plan := solution.result.plan) is not None
    knots = divided(np.array([0, *(step.end for step, _ in signals)]), 4)
    curves = CurveSpace(solution.model, knots)
    times = curves.rule[0].reshape(len(signals), -1)
    p = np.hstack([own @ step.table(t).T for (step, own), t in zip(signals, times, strict=True)])
    v, mass, (a, b) = plan.at(knots).ravel(), curves.mass, curves.constraints()
    cost, (lower, upper) = solution.result.cost, curves.bounds
    # The unknowns are the change of the curves, in units in which each has the whole cost.
    scales = (lower < upper) * cost / np.sqrt(mass.diagonal() * len(v))
    scaled = (mass * scales).T * scales / cost**2
    scaled.setdiag(1 / len(v))
    slope = scales * (mass @ v - curves.moments(p)) / cost**2
    found = cone.minimise(
        scaled, slope, [cone.within((a * scales).tocsr(), np.maximum(b - a @ v, 0))]
    )
    return np.inf if found is None else -(2 * slope + scaled @ found[0]) @ found[0] * cost**2
