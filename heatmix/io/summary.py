"""A solve's figures in words."""

from collections.abc import Sequence
from html import escape
from math import floor, log10

from heatmix.io.fit_summary import fit_rows, fit_verdict
from heatmix.solution.report import Report

type Rows = list[tuple[str, str]]


def _not_the_truth(figure: str) -> str:
    return (
        f"\nThe {figure} tells how well the regularised problem was solved, and not how near the "
        "truth is."
    )


def verdict(report: Report) -> str:
    """What was reached, and how sure it is."""
    if report.simulation and report.parameters:
        return fit_verdict(report)
    if report.simulation:
        return _of_simulation(report)
    if report.headline is None:
        return _accuracy(report)
    if report.error_bound is None and report.error_estimate is None:
        return report.headline
    if report.minimise == "effort" and not report.segments:
        return f"{report.headline}\n{_accuracy(report)}"
    found = f"The {report.minimise}'s relative error is about {report.error_estimate:.1e}"
    found += " for these corners" if report.segments else ""
    outcome = f"{'meets' if report.converged else 'MISSES'} the tolerance of {report.tolerance:g}"
    return f"{report.headline}\n{found}, and the plan {outcome}."


def _accuracy(report: Report) -> str:
    if report.cost == 0 and report.converged is not False and (idle := _why_idle(report)):
        return idle
    if not _was_checked(report):
        return f"Not checked: nothing is known of this {_subject(report)}'s accuracy."
    bound, tolerance = report.error_bound, report.tolerance
    caveat = ""
    if (estimate := report.error_estimate) is not None:
        found = f"The optimum is local, and its relative error is estimated at {estimate:.1e}"
        bound, caveat = estimate, "" if report.misfit is None else _not_the_truth("estimate")
    elif report.epsilon == 0 or (bound is None and report.converged and report.final_norm):
        found = f"An independent simulation ends at ‖y(T)‖ = {report.simulated_final_norm:.1e}"
        caveat = " The cost is not certified as minimal." + _null_cost(report)
    elif bound is None:
        found = f"The grid is too coarse to bound the {_subject(report)}'s error"
    else:
        found = f"The {_subject(report)}'s relative error is at most {rounded_up(bound)}"
        caveat = "" if report.misfit is None else _not_the_truth("bound")
    if report.converged is False and (not tolerance or (bound is not None and bound <= tolerance)):
        return f"What was asked is NOT MET, and the warning says why. {found}.{caveat}"
    if report.converged is None:
        return f"{found}.{caveat}"
    outcome = "meets" if report.converged else "MISSES"
    return f"{found}, which {outcome} the tolerance of {tolerance:g}.{caveat}"


def _of_simulation(report: Report) -> str:
    if report.error_estimate is None:
        return "Not checked: nothing is known of this simulation's accuracy."
    found = f"The temperature's error is estimated at {report.error_estimate:.2g}"
    if report.converged is None:
        return f"{found}."
    outcome = "meets" if report.converged else "MISSES"
    return f"{found}, which {outcome} the tolerance of {report.tolerance:g} of its range."


def _null_cost(report: Report) -> str:
    if not report.lower_bound:
        return ""
    text = "\nTake it as a lower bound, which is not proved and may be far too low"
    if (change := report.cost_change) is None:
        return f"{text}."
    return f"{text}: one refinement {'lowers' if change < 0 else 'raises'} it by {abs(change):.1%}."


def _subject(report: Report) -> str:
    return "control" if report.misfit is None else "reconstruction"


def _was_checked(report: Report) -> bool:
    return report.seconds["check"] > 0


def _why_idle(report: Report) -> str | None:
    if report.order and report.peak_control:  # a constant, which is free
        return None
    if report.misfit is not None and report.regularisation is None:
        return "Nothing is left to find: the first guess fits the readings within their noise."
    if report.final_norm is not None and report.epsilon is None:
        return "No control is needed: the free state already ends within reach."
    if not _was_checked(report) or not (report.converged or report.error_bound == 0):
        return None
    if report.misfit is not None:
        return "Nothing was found: no change that is allowed fits better than the first guess."
    return "No control is needed: none that is allowed does better than none at all."


def rounded_up(bound: float) -> str:
    """Two digits of a bound, which is still a bound."""
    unit = 10.0 ** (floor(log10(bound)) - 1) if bound else 1.0
    return f"{-(-bound // unit) * unit:.1e}"


def _rounded_down(bound: float) -> float:
    """Three digits of a lower bound."""
    unit = 10.0 ** (floor(log10(bound)) - 2) if bound else 1.0
    return bound // unit * unit


def _listed(figures: dict[str, float | None], digits: int = 4) -> str:
    known = ((name, value) for name, value in figures.items() if value is not None)
    return ", ".join(f"{name} {value:.{digits}g}".strip() for name, value in known)


def _outputs(report: Report) -> Rows:
    final = {"simulated": report.simulated_final_norm, "with no control": report.free_final_norm}
    distance = _listed({"": report.final_norm}, 6)
    checked = "" if report.simulation else _listed(final, 6)
    tracked = {"root mean square": report.tracking_rms, "largest": report.tracking_max}
    misfit = {"": report.misfit, "at a regularisation of": report.regularisation}
    noises = report.noise if isinstance(report.noise, dict) else {"": report.noise}
    return [
        ("distance at T", f"{distance} ({checked})" if checked else distance),
        ("miss at T", _listed({"root mean square": report.final_rms, "largest": report.final_max})),
        ("state ‖ρy‖", _listed({"": report.weighted_state_norm}, 6)),
        ("tracking norm", _listed({"": report.tracking_norm}, 6)),
        ("tracking miss", _listed(tracked)),
        ("misfit", _listed(misfit | {"of order": report.order or None}, 6)),
        ("noise", _listed(dict(noises), 3)),
    ]


def _limits(report: Report) -> Rows:
    text = "at worst {worst:.5g} at t = {time:.5g}, against {limit:.5g}"
    return [(f"limit {name}", text.format(**own)) for name, own in (report.limits or {}).items()]


def _price(heater: dict[str, float | None]) -> str:
    return "" if (price := heater.get("price") or 1) == 1 else f", price {price:g}"


def _inputs(report: Report) -> Rows:
    name = "control" if report.misfit is None else "heat found"
    shown = "peak", "energy", "cost", "volume", "area"
    heaters = [
        (f"heater {name}", _listed({key: heater.get(key) for key in shown}) + _price(heater))
        for name, heater in (report.heaters or {}).items()
    ]
    total = name, _listed({"peak": report.peak_control, "net energy": report.energy})
    is_all = [heater["cost"] for heater in (report.heaters or {}).values()] == [report.cost]
    return heaters if is_all or report.simulation else [total, *heaters]


def _method(report: Report) -> Rows:
    method = [f"formulation {report.formulation}, degree {report.degree}, {report.solver} solver"]
    parameters = {"ε": report.epsilon, "r": report.r, "η": report.stabilisation}
    method += [f"{name} = {value:g}" for name, value in parameters.items() if value is not None]
    cells = " × ".join(map(str, report.cells)) + " cells" if report.cells else "on the mesh"
    grid = (
        f"{report.simplices:,} simplices" if report.simplices else f"{cells}, {report.steps} steps"
    )
    return [
        ("method", ", ".join(method)),
        ("grid", f"{grid}, {report.dofs:,} unknowns"),
        ("time", "{solve:.2f} s to solve, {check:.2f} s to check".format(**report.seconds)),
    ]


def rows(report: Report, heat: Sequence[tuple[str, str]]) -> Rows:
    """The name and the text of each figure that applies. The cost shows the digits that hold."""
    digits = 6 if not report.error_bound else min(max(1 - floor(log10(report.error_bound)), 4), 10)
    value = f"at least {_rounded_down(report.cost):g}" if report.lower_bound else None
    cost = "cost ‖ρ₀v‖" if report.misfit is None else "cost", value or f"{report.cost:.{digits}g}"
    table = [cost, *_outputs(report), *_inputs(report), *heat]
    if report.simulation:  # its error is in the verdict
        heat = [row for row in heat if row[0] != "temperatures"]
        table = [*heat, *_limits(report), *_inputs(report), *_outputs(report)]
        table.sort(key=lambda row: row[0] not in ("misfit", "noise") or not report.parameters)
    return [row for row in (*fit_rows(report), *table, *_method(report)) if row[1]]


def as_text(report: Report, heat: Sequence[tuple[str, str]] = ()) -> str:
    table = rows(report, heat)
    width = max(13, *(len(name) for name, _ in table))
    return "\n".join([verdict(report), *(f"  {name:{width}}  {value}" for name, value in table)])


def as_html(report: Report, heat: Sequence[tuple[str, str]] = ()) -> str:
    cells = "".join(
        f'<tr><th style="text-align:left">{escape(name)}</th>'
        f'<td style="text-align:left">{escape(value)}</td></tr>'
        for name, value in [*rows(report, heat), *(("warning", text) for text in report.warnings)]
    )
    return f"<p><b>{escape(verdict(report))}</b></p><table>{cells}</table>"
