"""Check a solution: simulate its control, and bound its error by the duality gap.

For any v within its bounds and any z, with y_v and φ_z their simulations and p = B*φ_z weighted,

    ‖v − v*‖² ≤ ‖v − p‖² − ‖clip(p) − p‖² + Σ ‖O y_v − w + εz‖²/ε.

That holds as far as the simulations are exact, so each is run at two degrees, and the difference
between the two is added.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.obstacle import Obstacle
from heatmix.model.inputs import is_bounded
from heatmix.runtime.messages import counted
from heatmix.runtime.ranks import allreduce, broadcast
from heatmix.solution.discrete import DiscreteSolution
from heatmix.solution.verification import Distance, Gap, History, Verification
from heatmix.verify.audit import Audit
from heatmix.verify.elements import Body
from heatmix.verify.extremes import SAFETY
from heatmix.verify.inputs import Applied, AppliedSmoothHeater, applied_inputs
from heatmix.verify.levels import simulations
from heatmix.verify.outputs import Final, Measured, Observed, observed_output
from heatmix.verify.records import Energy, Norms
from heatmix.verify.simulation import Simulation, Slab

# The gap can equal the true error to four digits, and both simulations measure it by one
# quadrature, whose error their distance does not show. So at least this share of it is added.
_QUADRATURE = 0.1
# A constant costs nothing, so its error is held against the cost of a ramp by this share of it.
_RAMP = 0.1


def check(
    solution: DiscreteSolution, effort: int = 0, tolerance: float | None = None
) -> Verification:
    """The tolerance only tells the simulations how far to iterate."""
    coarse, fine = simulations(solution, effort, tolerance or 1e-7)
    body = Body(fine.elements, coarse.elements)
    audit = Audit(solution)
    inputs = applied_inputs(fine, solution, audit)
    coarse_inputs = applied_inputs(coarse, solution, Audit(solution))
    outputs = [observed_output(solution, output, body) for output in solution.model.outputs]
    least_scale = _free_the_levels(solution, fine, outputs[0])
    norms, energy = Norms(fine), Energy(fine.elements)
    fine_run = fine.forward(*(each.apply for each in inputs))
    runs = fine_run, coarse.forward(*(each.apply for each in coarse_inputs)), fine.forward()
    name = "the check, forward (then backward)" if solution.epsilon else "the check, forward"
    for run, coarse_run, free in counted(zip(*runs, strict=True), len(fine.steps), name):
        norms.note(run, free)
        energy.note(run, free)
        for output in outputs:
            output.observe(run, coarse_run, free)
    audit.note_nothing_outside(body.points)
    discrepancy = audit.discrepancy()
    history = norms.history()
    final = next((output for output in outputs if isinstance(output, Final)), None)
    gap = _gap(solution, fine, coarse, inputs, outputs, discrepancy) if solution.epsilon else None
    if gap and least_scale:
        gap = replace(gap, scale=max(solution.result.cost, least_scale))
    verification = Verification(
        distances={o.output.figure: _distance(o, history, o is final) for o in outputs},
        final_error=_final_error(final, discrepancy) if final else 0.0,
        final_max=final.largest if final else None,
        volume=body.volume,
        energy=energy.total(inputs),
        energies=energy.of_heaters(inputs),
        largest=audit.largest(),
        gap=gap,
        history=history,
        ran_away=fine.ran_away,
        null=solution.stands_for_null or not solution.epsilon,
    )
    return broadcast(verification)


def _free_the_levels(solution: DiscreteSolution, fine: Simulation, output: Observed) -> float:
    """Change z so that it asks for no constant that is free, or the gap would be infinite.

    That is the z of the best fit by such constants. Returns a size of the curves that is not zero
    where they are flat.
    """
    if not any(heater.order for heater in solution.model.heaters.values()):
        return 0.0
    inputs = applied_inputs(fine, solution, Audit(solution))  # of its own, since they keep sums
    heaters = [each for each in inputs if isinstance(each, AppliedSmoothHeater)]
    assert isinstance(output, Measured)
    lower, upper = np.transpose([(each.room[0].max(), each.room[1].min()) for each in heaters])
    costs = np.array([each.ramp_cost for each in heaters])

    def choose(products: Array) -> Array:
        matrix, squares = products[:-1, :-1], np.diag(products)[:-1]
        np.minimum(costs, squares / output.epsilon, out=costs)
        definite = matrix + np.diag(1e-13 * squares + 1e-300)
        return Obstacle(definite, len(heaters) - 1).solve(products[-1, :-1], lower, upper)[0]

    controls = [each.apply for each in inputs]
    output.shift([fine.response(controls, h.apply_constant, h.peak) for h in heaters], choose)
    return _RAMP * float(np.sqrt(costs @ [each.mean**2 for each in heaters]))


def _distance(output: Observed, history: History, is_final: bool) -> Distance:
    found = output.distance()
    return replace(found, size=max(found.size, float(history.free[0]))) if is_final else found


def _final_error(final: Final, discrepancy: float) -> float:
    return float(SAFETY * final.squares.between**0.5 + discrepancy * final.moved)


def simulated_history(solution: DiscreteSolution) -> History:
    """‖y(t)‖ alone, well enough for a picture."""
    coarse, _ = simulations(solution, 0, 1e-2)
    norms = Norms(coarse)
    inputs = applied_inputs(coarse, solution, Audit(solution))
    controlled = coarse.forward(*(each.apply for each in inputs))
    for slabs in zip(controlled, coarse.forward(), strict=True):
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
    """Run the adjoints, and sum the parts of the gap over the inputs and the outputs."""

    def adjoint(simulation: Simulation) -> Iterator[Slab]:
        return simulation.backward(*(partial(output.drive, simulation) for output in outputs))

    runs = zip(adjoint(fine), adjoint(coarse), strict=True)
    cost = solution.result.cost
    pairs = counted(runs, len(fine.steps), "the check, backward")
    on_inputs = np.abs(allreduce(sum(each.gaps(*pair) for pair in pairs for each in inputs)))
    # The first four of `Squares` answer to the four of `Applied.gaps`.
    on_outputs = np.abs(sum(np.divide(output.squares[:4], output.epsilon) for output in outputs))
    scale = cost
    if not cost and any(map(is_bounded, solution.model.inputs)):
        # The bounds hold the control at zero, so an error cannot be relative to it. It is taken
        # relative to ‖p‖, the control that they forbid.
        scale = float(np.sqrt(on_inputs[3]))
        on_outputs *= on_inputs[3] / (on_outputs[3] or 1)
    measured, between, of_coarse, _ = np.sqrt(on_inputs + on_outputs).tolist()
    # The figure that is printed has to be the cost of this very control.
    misreported = abs(cost - np.sqrt(abs(allreduce(sum(each.squared_cost for each in inputs)))))
    measured = max(measured, float(misreported)) + discrepancy * cost
    own = max(SAFETY * between, _QUADRATURE * measured)
    if solution.model.has_switches:
        # Two curves that jump a moment apart are far apart in L². So the tolerance is held against
        # the objective: the gap over cost², which is the square of what the other curves get.
        measured, own, of_coarse = (
            x * (measured + own) / (scale or 1) for x in (measured, own, of_coarse)
        )
    return Gap(measured, own, of_coarse, scale)
