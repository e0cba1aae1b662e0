"""Fitted parameters in words."""

from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import Any

from heatmix.solution.digits import with_error
from heatmix.solution.report import Report

_MOST_PAIRS = 6


def fit_verdict(report: Report) -> str:
    """For a fit of parameters alone."""
    text = "Fitted by least squares; ± is one standard error, if the model is right."
    if report.converged is False:
        text = "The fit is NOT FINISHED to its tolerance, and the warning says why."
    if report.error_estimate is None:
        return f"{text}\nNot checked: nothing is known of the simulation's accuracy."
    return f"{text}\nThe simulation's error at the sensors is about {report.error_estimate:.2g}."


def described_value(parameter: Mapping[str, Any]) -> str:
    value, error, side = parameter["value"], parameter["standard_error"], parameter["bound"]
    text = f"{value:.3g}, with no standard error"
    if error is not None:
        text = with_error(value, error, parameter["numerical_error"] or 0.0)
    return text + (f", on its {side} bound" if side else "")


def fit_rows(report: Report) -> Iterator[tuple[str, str]]:
    if not report.parameters or not report.correlation:
        return
    yield from ((name, described_value(each)) for name, each in report.parameters.items())
    names, matrix = list(report.parameters), report.correlation
    pairs = [(matrix[i][j], names[i], names[j]) for i, j in combinations(range(len(names)), 2)]
    known = sorted(((r, a, b) for r, a, b in pairs if r is not None), key=lambda p: -abs(p[0]))
    texts = (f"{r:.{2 if abs(r) < 0.99 else 4}f} of {a} and {b}" for r, a, b in known[:_MOST_PAIRS])
    yield "correlations", ", ".join(texts) + (", and weaker ones" if known[_MOST_PAIRS:] else "")
