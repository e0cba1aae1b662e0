"""The curves of heaters and probes, as tables that a spreadsheet or a problem file can take."""

import csv
from collections.abc import Callable, Collection
from math import isnan
from pathlib import Path

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.nodes import merged
from heatmix.expressions.expression import ZERO
from heatmix.model.plan import Plan
from heatmix.solution.discrete import DiscreteSolution
from heatmix.solution.noise import NoiseBands

FILE_NAME, PROBES = "heaters.csv", "probes.csv"

_EVEN_ROWS = 201
# A line between two rows may miss a curve by this share of its peak: the default tolerance.
_STRAIGHT = 1e-4
# So often at most an interval is halved, which brackets a jump to 5e-6 of the horizon.
_HALVINGS = 10


def sampled_curves(answer: DiscreteSolution) -> tuple[Array, dict[str, Array]]:
    """Rising times, between which each heater's curve is nearly straight, and its values there.

    Those of a plan are its corners, and come twice where a curve jumps.
    """
    model = answer.model
    if (plan := answer.result.plan) is None:
        return _sampled(answer, model.all_heaters, answer.heater)
    if known := model.known_heaters:
        planes = [model.domain.interfaces(each.curve or ZERO).planes["t"] for each in known]
        between = _sampled(answer, [each.name for each in known], answer.heater)[0]
        times = merged(merged(plan.knots, np.concatenate(planes)), between, 1e-4)
        plan = Plan(times, np.array([_ends(answer, n, times) for n in model.all_heaters])).joined()
    values = plan.values.reshape(len(plan.values), -1)
    kept = np.ones(values.shape[1], bool)
    kept[2::2] = (values[:, 2::2] != values[:, 1:-1:2]).any(axis=0)
    times = np.repeat(plan.knots, 2)[1:-1]
    return times[kept], dict(zip(model.all_heaters, values[:, kept], strict=True))


def _ends(answer: DiscreteSolution, name: str, times: Array) -> Array:
    """A curve at both ends of each interval, seen from inside where it jumps."""
    ends = np.column_stack([times[:-1], times[1:]])
    at = answer.heater(name, ends)
    inside = answer.heater(name, ends + np.outer(np.diff(times), [1e-6, -1e-6]))
    return np.where(np.abs(inside - at) > 1e-5 * np.abs(at).max(), inside, at)


def sampled_probes(answer: DiscreteSolution) -> tuple[Array, dict[str, Array]]:
    probes = answer.model.probes
    return _sampled(answer, probes, lambda name, times: answer.state(probes[name], times))


def _sampled(
    answer: DiscreteSolution, names: Collection[str], curve: Callable[[str, Array], Array]
) -> tuple[Array, dict[str, Array]]:
    def at(times: Array) -> Array:
        return np.array([curve(name, times) for name in names])

    times = merged(np.linspace(0, answer.model.horizon, _EVEN_ROWS), answer.scheme.times, 1e-3)
    values = at(times)
    for _ in range(_HALVINGS):
        middles = (times[:-1] + times[1:]) / 2
        bends = np.abs(at(middles) - (values[:, :-1] + values[:, 1:]) / 2)
        bent = (bends > _STRAIGHT * np.abs(values).max(axis=1, keepdims=True)).any(axis=0)
        if not bent.any():
            break
        values = at(times := np.union1d(times, middles[bent]))
    return times, dict(zip(names, values, strict=True))


def _as_text(name: str) -> str:
    """With an apostrophe if a spreadsheet would take it for a formula. Reading a table drops it."""
    return f"'{name}" if name.startswith(tuple("=+-@\t'")) else name


def write_curves(answer: DiscreteSolution, bands: NoiseBands | None, path: Path) -> None:
    model, (times, curves) = answer.model, sampled_curves(answer)
    if model.specification and model.specification.segments and answer.result.plan:
        for name, x in model.probes.items():
            heading = f"{name} set point" if name in ("time", *curves) else name
            curves[heading] = answer.state(x, times)
    _write_banded(times, curves, bands if model.heaters else None, path)


def write_probes(answer: DiscreteSolution, bands: NoiseBands | None, path: Path) -> None:
    _write_banded(*sampled_probes(answer), None if answer.model.heaters else bands, path)


def _write_banded(
    times: Array, curves: dict[str, Array], bands: NoiseBands | None, path: Path
) -> None:
    columns = [("time", times), *curves.items()]
    if bands:
        columns += [
            (f"{n} band", np.interp(times, bands.times, bands.widths[n])) for n in bands.widths
        ]
    write_columns(columns, path)


def write_columns(columns: list[tuple[str, Array]], path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(_as_text(name) for name, _ in columns)
        rows = np.transpose([values for _, values in columns]).tolist()
        writer.writerows(["" if isnan(cell) else cell for cell in row] for row in rows)
