"""A problem with limits: find its plan, and say what that does in degrees, seconds and joules."""

from collections.abc import Callable
from dataclasses import replace
from math import inf

from heatmix.adapt.attempt import Attempt
from heatmix.adapt.plan_rounds import LONGER, PlanAttempt, PlanRounds
from heatmix.adapt.rounds import Rounds
from heatmix.io.plan_summary import headline
from heatmix.model.inputs import is_bounded
from heatmix.model.limits import Limit
from heatmix.problem.keys import first_given
from heatmix.problem.problem import Problem, model_of, varied
from heatmix.problem.specification import curve_keys
from heatmix.solution.report import LimitFigures, Piece, Report
from heatmix.solution.verification import Certificate, Verification


def attempt(
    problem: Problem, timer: Rounds, tolerance: float, ordinary: Callable[[Problem], Attempt]
) -> PlanAttempt:
    """The ordinary solve comes first if limits are all that is new, since they may not bind."""
    model, rounds = model_of(problem), PlanRounds(problem, timer, tolerance)
    others = first_given(problem, "reach_max", "reach_on") or curve_keys(problem)
    asked = model.asked
    if not others and (asked.steers or problem.tracking):
        unlimited = varied(problem, limits=None, formulation="II")
        plain = None if model_of(unlimited).has_switches else ordinary(unlimited)
        if plain and plain.verification and not plain.out_of_reach and plain.error <= tolerance:
            found = rounds.checked(replace(plain.answer, model=model), Certificate())
            check = found.verification
            if found.error <= tolerance**2 / 100:
                check = replace(check, gap=plain.verification.gap)
                return replace(found, verification=check, estimate=plain.error)
    return rounds.run()


def completed(report: Report, found: Attempt) -> tuple[Report, list[str]]:
    """With the figures that only a plan has, and what the user must know of it."""
    assert isinstance(found, PlanAttempt)
    model, check, plan = found.answer.model, found.verification, found.answer.result.plan
    asked = model.asked
    pieces = None
    if plan and asked.segments:
        ends = zip(plan.knots, plan.knots[1:], plan.values.swapaxes(0, 1).tolist(), strict=False)
        pieces = [
            Piece(start=float(a), end=float(b), heaters=dict(zip(model.heaters, own, strict=True)))
            for a, b, own in ends
        ]
    hold_max = None
    if asked.band and asked.reach_max:
        hold_max = _figures(asked.band, check)["excess"] + asked.reach_max
    limits = {limit.key.partition(".")[2]: _figures(limit, check) for limit in asked.limits}
    report = replace(
        report,
        minimise=asked.minimise,
        limits=limits or None,
        hold_max=hold_max,
        segments=pieces,
        loss=found.loss,
        error_estimate=report.error_estimate if check.gap or found.out_of_reach else found.estimate,
    )
    first_lines = headline(report, model, not found.out_of_reach)
    return replace(report, headline=first_lines), _caveats(report, found)


def _figures(limit: Limit, check: Verification) -> LimitFigures:
    side = max(limit.sides, key=lambda each: check.extremes[each.name].excess)
    found = check.extremes[side.name]
    return LimitFigures(
        worst=found.value,
        limit=found.value - side.sign * found.excess,
        excess=found.excess,
        time=found.time,
        position=found.position.tolist(),
    )


def _caveats(report: Report, found: PlanAttempt) -> list[str]:
    if found.out_of_reach:
        return [_unmet(report, found)]
    if report.converged is not False:
        return []
    cause = found.obstacle or "the degree and the grids are fixed; refine them, or leave them out"
    if found.error > found.estimate:
        cause += f". A limit may be passed by {found.excess:.3g} degrees"
    return [f"the tolerance of {report.tolerance:g} was missed: {cause}"]


def _unmet(report: Report, found: PlanAttempt) -> str:
    """Which requests conflict, and the nearest that can be done."""
    model, check = found.answer.model, found.verification
    asked = model.asked
    heaters = model.heaters.values()
    own = {
        "bounds": any(map(is_bounded, model.inputs)),
        "rates": any(heater.rate < inf for heater in heaters),
        "supply": asked.supply < inf,
    }
    kinds = ", ".join(kind for kind, applies in own.items() if applies)
    kinds = " and ".join(kinds.rsplit(", ", 1))
    controls = "the controls" + (f" within their {kinds}" if kinds else "")
    fails, mend = "cannot be met", ""
    if found.free_is_met:  # the corners are only a local optimum
        fails, controls = "could not be met", "the short plans that were tried"
        mend = ". A free plan meets it, so allow more segments"
    reach = next((key for key in ("reach_max", "reach_rms", "reach") if getattr(asked, key)), None)
    miss = {"reach_max": report.hold_max, "reach_rms": report.final_rms}.get(str(reach))
    binding = [key for key in found.binding if key != "control.reach_max"]
    if found.conflicts or model.field or not reach:
        keys = found.conflicts or [*([f"control.{reach}"] if reach else []), *binding]
        together = " together" if len(keys) > 1 else ""
        passed = (each for (key, _), each in check.extremes.items() if key in found.conflicts)
        worst = max(passed, key=lambda each: each.excess, default=None)
        text = f"{' and '.join(keys)} {fails}{together} by {controls}"
        if worst is None:
            return f"{text}, it seems. The nearest that was found is off by {found.excess:.4g}"
        cause = ", since the body starts outside" if found.starts_outside else ""
        return f"{text}{cause}. The least excess is {worst.excess:.4g}, by this plan{mend}"
    text = f"control.{reach} = {getattr(asked, reach):g} {fails} by {controls}"
    text += f", together with {' and '.join(binding)}" if binding else ""
    text += f". The least miss is {miss or report.simulated_final_norm:.5g}, by this plan"
    if found.time_needed is None:
        return text + mend
    if found.time_needed == inf:
        return f"{text}. A horizon {LONGER} times as long would not help"
    return f"{text}. It would take a horizon of about {float(f'{found.time_needed:.3g}'):g}"
