"""A solve's figures in words."""

from html import escape
from math import floor, log10

from heatmix.solution.report import Report


def verdict(report: Report) -> str:
    """What was reached, and how sure it is."""
    if report.epsilon is None:
        return "No control is needed: the free state already ends within reach."
    if report.simulated_final_norm is None:
        return "Not checked: nothing is known of this control's accuracy."
    caveat = " The cost is not certified as minimal." if report.epsilon == 0 else ""
    if report.epsilon == 0:
        found = f"An independent simulation ends at ‖y(T)‖ = {report.simulated_final_norm:.1e}"
    elif report.error_bound is None:
        found = "The grid is too coarse to bound the control's error"
    else:
        found = f"The control's relative error is at most {rounded_up(report.error_bound)}"
    if report.converged is None:
        return f"{found}.{caveat}"
    outcome = "meets" if report.converged else "MISSES"
    return f"{found}, which {outcome} the tolerance of {report.tolerance:g}.{caveat}"


def rounded_up(bound: float) -> str:
    """Two digits of a bound, which is still a bound."""
    unit = 10.0 ** (floor(log10(bound)) - 1) if bound else 1.0
    return f"{-(-bound // unit) * unit:.1e}"


def rows(report: Report) -> list[tuple[str, str]]:
    digits = 6 if not report.error_bound else min(max(1 - floor(log10(report.error_bound)), 4), 10)
    distance = f"{report.final_norm:.6g}"
    if report.simulated_final_norm is not None:
        distance += (
            f" (simulated {report.simulated_final_norm:.6g}, "
            f"with no control {report.free_final_norm:.6g})"
        )
    method = [f"formulation {report.formulation}, degree {report.degree}, {report.solver} solver"]
    method += [f"ε = {report.epsilon:.6g}"] if report.epsilon is not None else []
    method += [f"r = {report.r:g}"] if report.r is not None else []
    cells = " × ".join(map(str, report.cells)) + " cells" if report.cells else "on the mesh"
    return [
        ("cost ‖ρ₀v‖", f"{report.cost:.{digits}g}"),
        ("distance at T", distance),
        ("method", ", ".join(method)),
        ("grid", f"{cells}, {report.steps} steps, {report.dofs:,} unknowns"),
        ("time", "{solve:.2f} s to solve, {check:.2f} s to check".format(**report.seconds)),
    ]


def as_text(report: Report) -> str:
    return "\n".join([verdict(report), *(f"  {name:15}{value}" for name, value in rows(report))])


def as_html(report: Report) -> str:
    cells = "".join(
        f'<tr><th style="text-align:left">{escape(name)}</th>'
        f'<td style="text-align:left">{escape(value)}</td></tr>'
        for name, value in [*rows(report), *(("warning", text) for text in report.warnings)]
    )
    return f"<p><b>{escape(verdict(report))}</b></p><table>{cells}</table>"
