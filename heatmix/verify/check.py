"""Check a solution: simulate its control, and bound its error by the duality gap.

For any v within its bounds and any z, with y_v and φ_z their simulations and p = B*φ_z weighted,

    ‖v − v*‖² ≤ ‖v − p‖² − ‖clip(p) − p‖² + Σ ‖O y_v − w + εz‖²/ε.

That holds as far as the simulations are exact, so each is run at two degrees, and the difference
between the two is added.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from heatmix.arrays import Array
from heatmix.model.inputs import Heater, is_bounded
from heatmix.runtime.libraries import WORLD
from heatmix.runtime.ranks import allreduce, broadcast
from heatmix.solution.discrete import DiscreteSolution
from heatmix.solution.verification import SETTLED, Distance, Gap, History, Verification
from heatmix.verify.audit import Audit
from heatmix.verify.body import Body
from heatmix.verify.gauss import Step, orthonormal
from heatmix.verify.inputs import Applied, applied_inputs, heat_through
from heatmix.verify.levels import simulations
from heatmix.verify.outputs import Final, Observed, observed_output, squared_norm
from heatmix.verify.simulation import Loads, Simulation, Slab, Source

# The finer simulation's error is taken as at most this many times its distance from the coarser.
_SAFETY = 1.5
# Where in each step ‖y(t)‖ is noted for the picture, and the state is held against the solution's.
_HISTORY = np.linspace(0, 1, 21)[1:]
_COMPARED = np.array([0.37, 0.93])


class _Norms:
    """‖y(t)‖ with the control and without."""

    def __init__(self, simulation: Simulation) -> None:
        initial = simulation.elements.model.initial
        self._start = squared_norm(Source(simulation.elements, initial), initial)
        self._table = orthonormal(_HISTORY, simulation.steps[0].size)
        self._times, self._squares = [np.zeros(1)], list[Array]()

    def note(self, *slabs: Slab) -> None:
        self._times.append(slabs[0].step.start + slabs[0].step.length * _HISTORY)
        axes, table = range(1, slabs[0].values.ndim), self._table
        grams = (np.tensordot(s.values, s.elements.gram(s.values), (axes, axes)) for s in slabs)
        self._squares.append(np.array([((table @ gram) * table).sum(axis=1) for gram in grams]))

    def history(self) -> History:
        squares = np.hstack([np.full((2, 1), self._start), allreduce(np.hstack(self._squares))])
        return History(np.concatenate(self._times), *np.sqrt(np.abs(squares)))


def _applying(inputs: Sequence[Applied]) -> Callable[[Step, Loads], None]:
    def apply(step: Step, loads: Loads) -> None:
        for each in inputs:
            each.apply(step, loads)

    return apply


def check(
    solution: DiscreteSolution, effort: int = 0, tolerance: float | None = None
) -> Verification:
    """The tolerance only tells the simulations how far to iterate."""
    model, (coarse, fine) = solution.model, simulations(solution, effort, tolerance or 1e-7)
    body, audit, norms = Body(fine.elements, coarse.elements), Audit(solution), _Norms(fine)
    inputs, rough_inputs = (
        applied_inputs(fine, solution, audit),
        applied_inputs(coarse, solution, Audit(solution)),
    )
    outputs, state = (
        [observed_output(solution, output, body) for output in model.outputs],
        np.zeros(2),
    )
    held = [
        (next(i for i in inputs if i.given is given), s)
        for given in model.inputs
        for s in given.supports
        if s.held
    ]
    runs = fine.forward(_applying(inputs)), coarse.forward(_applying(rough_inputs)), fine.forward()
    for run, rough, free in zip(*runs, strict=True):
        norms.note(run, free)
        for output in outputs:
            output.observe(run, rough, free)
        for each, support in held:
            each.energy += heat_through(support, run, free)
        if not solution.scheme.formulation.strong and run.step.start >= SETTLED * model.horizon:
            times = run.step.start + run.step.length * _COMPARED
            state += run.step.length * body.squared_distances(
                run.at(times), solution.state_on(body.points, times)
            )
    audit.note_nothing_outside(body.points)
    discrepancy, state = audit.discrepancy(), allreduce(state)
    final = next((output for output in outputs if isinstance(output, Final)), None)
    energies, history = allreduce(np.array([each.energy for each in inputs])), norms.history()
    return broadcast(
        Verification(
            distances={
                o.output.figure: _distance(o, history.free[0] * (o is final)) for o in outputs
            },
            final_error=_SAFETY * final.squares[1] ** 0.5 + discrepancy * final.moved
            if final
            else 0.0,
            final_max=final.largest if final else None,
            volume=body.volume,
            state_error=float(np.sqrt(abs(state[0] / state[1]))) if state[1] else 0.0,
            energy=float(energies.sum()),
            energies={
                i.given.name: float(e)
                for i, e in zip(inputs, energies, strict=True)
                if isinstance(i.given, Heater)
            },
            largest=max(
                filter(None, WORLD.allgather(audit.largest)),
                key=lambda found: found[0],
                default=None,
            ),
            gap=_gap(solution, fine, coarse, inputs, outputs, discrepancy)
            if solution.epsilon
            else None,
            history=history,
            null=solution.stands_for_null or not solution.epsilon,
        )
    )


def _distance(output: Observed, start: float) -> Distance:
    controlled, free, size = np.sqrt(np.abs(output.squares[3:])).tolist()
    return Distance(controlled, free, max(free, size, float(start)))


def simulated_history(solution: DiscreteSolution) -> History:
    """‖y(t)‖ alone, well enough for a picture."""
    coarse, _ = simulations(solution, 0, 1e-2)
    norms, inputs = _Norms(coarse), applied_inputs(coarse, solution, Audit(solution))
    for slabs in zip(coarse.forward(_applying(inputs)), coarse.forward(), strict=True):
        norms.note(*slabs)
    return norms.history()


def _gap(
    solution: DiscreteSolution,
    fine: Simulation,
    coarse: Simulation,
    inputs: Sequence[Applied],
    outputs: Sequence[Observed],
    discrepancy: float,
) -> Gap:
    def adjoint(simulation: Simulation) -> Iterator[Slab]:
        def drive(step: Step, loads: Loads) -> None:
            for output in outputs:
                output.drive(simulation, step, loads)

        return simulation.backward(drive)

    pairs, cost = zip(adjoint(fine), adjoint(coarse), strict=True), solution.result.cost
    on_inputs = np.abs(allreduce(sum(each.gaps(*pair) for pair in pairs for each in inputs)))
    on_outputs = np.abs(sum(output.squares[:4] / output.epsilon for output in outputs))
    scale = cost
    if not cost and any(map(is_bounded, solution.model.inputs)):
        # No error is small beside zero. The scale is then the control that the bounds forbid.
        scale = float(np.sqrt(on_inputs[3]))
        on_outputs *= on_inputs[3] / (on_outputs[3] or 1)
    measured, between, rough, _ = np.sqrt(on_inputs + on_outputs).tolist()
    # The figure that is printed has to be the cost of this very control.
    misreported = abs(cost - np.sqrt(abs(allreduce(sum(each.squared_cost for each in inputs)))))
    share = on_inputs[0] / ((on_inputs + on_outputs)[0] or 1)
    return Gap(
        max(measured, float(misreported)) + discrepancy * cost,
        _SAFETY * between,
        rough,
        scale,
        float(share),
    )
