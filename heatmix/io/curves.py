"""The heaters' curves, as a table that a spreadsheet opens and a problem file can name."""

import csv
from pathlib import Path

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.nodes import merged
from heatmix.solution.discrete import DiscreteSolution
from heatmix.solution.noise import NoiseBands

FILE_NAME = "heaters.csv"

_EVEN_ROWS = 201
# A line between two rows may miss a curve by this share of its peak: the default tolerance.
_STRAIGHT = 1e-4
# So often at most an interval is halved, which brackets a jump to 5e-6 of the horizon.
_HALVINGS = 10


def sampled_curves(answer: DiscreteSolution) -> tuple[Array, dict[str, Array]]:
    """Rising times, between which each heater's curve is nearly straight, and its values there."""

    def at(times: Array) -> Array:
        return np.array([answer.heater(name, times) for name in answer.model.heaters])

    times = merged(np.linspace(0, answer.model.horizon, _EVEN_ROWS), answer.scheme.times, 1e-3)
    values = at(times)
    for _ in range(_HALVINGS):
        middles = (times[:-1] + times[1:]) / 2
        bends = np.abs(at(middles) - (values[:, :-1] + values[:, 1:]) / 2)
        bent = (bends > _STRAIGHT * np.abs(values).max(axis=1, keepdims=True)).any(axis=0)
        if not bent.any():
            break
        values = at(times := np.union1d(times, middles[bent]))
    return times, dict(zip(answer.model.heaters, values, strict=True))


def _as_text(name: str) -> str:
    """With an apostrophe if a spreadsheet would take it for a formula. Reading a table drops it."""
    return f"'{name}" if name.startswith(tuple("=+-@\t'")) else name


def write_curves(answer: DiscreteSolution, bands: NoiseBands | None, path: Path) -> None:
    times, curves = sampled_curves(answer)
    columns = [("time", times), *curves.items()]
    if bands:
        columns += [(f"{n} band", np.interp(times, bands.times, bands.widths[n])) for n in curves]
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(_as_text(name) for name, _ in columns)
        writer.writerows(np.transpose([values for _, values in columns]).tolist())
