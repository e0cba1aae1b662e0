"""What a user must know before trusting the figures."""

from collections.abc import Iterator

import numpy as np

from heatmix.adapt.attempt import Attempt
from heatmix.elements.points import Points
from heatmix.model import depths
from heatmix.model.inputs import is_bounded
from heatmix.model.model import Model
from heatmix.model.outputs import Readings
from heatmix.model.scales import peclet_numbers
from heatmix.problem.problem import DEFAULT_TOLERANCE, Problem, model_of
from heatmix.verify.callables import overlooked

_MOST_NAMED = 5
_SIMULATED = {"final_norm": "; rely on simulated_final_norm"}


def unresolved_data(problem: Problem) -> list[str]:
    """A note for each datum that no refinement makes up for."""
    model, tolerance = model_of(problem), problem.tolerance or DEFAULT_TOLERANCE
    notes = {
        key: f"{key} varies too fast or too finely to be integrated, so the result may be far "
        "off; smooth it or give its mean, and prefer a formula to a callable"
        for key, functions in model.functions.items()
        if any(model.domain.interfaces(function).unresolved > tolerance for function in functions)
    }
    for key, point in overlooked(model).items():
        coordinates = zip(model.domain.bounds.names, point, strict=True)
        place = ", ".join(f"{name} = {x:.8g}" for name, x in coordinates)
        notes.setdefault(
            key,
            f"{key} has a jump or a peak near {place} that the solve did not follow, so the result "
            "may be far off; name its edges in equation.breakpoints, or give a formula",
        )
    return [*notes.values(), *_sensors_on_heated_walls(model)]


def _sensors_on_heated_walls(model: Model) -> Iterator[str]:
    """A flux of finite cost can make a wall's temperature anything at an instant."""
    for found in depths.within(model, 0):
        if not model.heaters[found.heater].order:
            yield (
                f"the sensor {found.sensor} lies on the wall that {found.heater} heats, so spikes "
                "of no cost fit every reading, and the result depends on the grid; give noise in "
                "place of regularisation, or set measurements.order = 1"
            )


def caveats(problem: Problem, attempt: Attempt, tolerance: float | None) -> list[str]:
    answer, notes = attempt.answer, []
    if answer.stands_for_null:
        notes.append(
            f"epsilon = 0 was served by lowering ε to {answer.epsilon:.3g}, since formulation III "
            "does not apply here; the control brings y(T) near zero and not to it, and its cost "
            "would rise further with a finer tolerance"
        )
    if problem.epsilon == 0 and not answer.model.weight.blows_up:
        notes.append(
            "a null control with a weight that stays finite at T, such as the uniform one, is "
            "severely ill-posed: the control oscillates near T and its cost does not settle; "
            "prefer the exponential weight, or epsilon > 0"
        )
    if isinstance(readings := answer.model.outputs[0], Readings) and readings.left_out:
        notes.append(
            "the readings at t = 0 are left out, since a point of the initial state can take any "
            "value at no cost; use them for the first guess, equation.initial"
        )
    if attempt.out_of_reach:
        notes.append(_out_of_reach(problem, attempt))
    if attempt.verification is None:
        return notes
    if tolerance is None:
        coarse = "this grid may be far too coarse: the check cannot vouch for the control to 10%"
        return [*notes, coarse + _unresolved_flow(attempt)] if attempt.error > 0.1 else notes
    if attempt.error > tolerance:
        if attempt.out_of_reach and not attempt.obstacle:
            return notes
        fixed = "the degree and the grids are fixed; refine them, or leave them out"
        cause = (attempt.obstacle or fixed) + _unresolved_flow(attempt)
        if flicker := answer.model.flicker:
            cause += f". {flicker}"
        if attempt.error > 1 and attempt.largest_cost and not answer.stands_for_null:
            cause += f". The best control costs at most {attempt.largest_cost:.1e}, and may be zero"
        return [*notes, f"the tolerance of {tolerance:g} was missed: {cause}"]
    for figure, mismatch in attempt.mismatches.items():
        if mismatch > 10 * tolerance and not attempt.out_of_reach:
            simulated = attempt.verification.distances[figure].controlled
            notes.append(
                f"{figure} holds detail that this grid does not resolve and the control does not "
                f"feel{_SIMULATED.get(figure, f'; the simulation gives {simulated:.8g}')}"
            )
    return notes


def _unresolved_flow(attempt: Attempt) -> str:
    model, scheme = attempt.answer.model, attempt.answer.scheme
    widths = [float(np.diff(nodes).max()) for nodes in scheme.grid]
    if scheme.mesh is not None:
        width = (model.domain.drawn_volume / len(scheme.mesh.cells)) ** (1 / model.dimension)
        widths = [width] * model.dimension
    if (peclet := max(peclet_numbers(model, widths))) < scheme.degrees[0]:
        return ""
    return f". A cell's Péclet number is {peclet:.3g}, so the flow's layers need smaller cells"


def _out_of_reach(problem: Problem, attempt: Attempt) -> str:
    model, distance = model_of(problem), attempt.distance
    if problem.measurements and isinstance(readings := model.outputs[0], Readings):
        cause = attempt.obstacle or "the model or the noise level does not fit the data"
        fit = attempt.answer.state_on(Points(list(readings.positions.T)), readings.instants)
        residuals = np.ma.masked_invalid(readings.values - fit)
        sizes = zip(readings.names, np.sqrt((residuals**2).mean(axis=0)).filled(0), strict=True)
        worst = sorted(sizes, key=lambda pair: -pair[1])[:_MOST_NAMED]
        return (
            f"measurements.noise = {problem.measurements['noise']} was not met: {cause}. About the "
            f"closest {'fit found' if attempt.obstacle else 'sound fit'} the readings show a noise "
            f"of {distance / readings.count**0.5:.3g}: "
            + ", ".join(f"{size:.3g} at {name}" for name, size in worst)
        )
    key, asked = ("reach", problem.reach) if problem.reach else ("reach_rms", problem.reach_rms)
    rms = distance / model.domain.volume**0.5
    nearest = f"{distance:.6g}, which is a root mean square of {rms:.6g}"
    if attempt.obstacle:
        found = f"The nearest distance found is {nearest}"
        return f"control.{key} = {asked:g} was not met: {attempt.obstacle}. {found}"
    reason = "the controls cannot shape the state so"
    if all(map(is_bounded, model.inputs)):
        reason = "the controls are too weak within their bounds"
    return (
        f"control.{key} = {asked:g} was not met: {reason}. The nearest distance that they can "
        f"reach is {nearest}; this is the control that reaches it"
    )
