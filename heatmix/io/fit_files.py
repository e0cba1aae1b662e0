"""What a fit leaves beside its solution: its residuals, and a problem file with its values.

That file names only files of its own, so it outlasts the next result in its folder.
"""

import json
import re
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path

from heatmix.elements.points import Points
from heatmix.errors import HeatmixWarning
from heatmix.io.archive import Saved, write_mesh
from heatmix.io.curves import write_columns, write_curves
from heatmix.io.fit_summary import described_value
from heatmix.model.inputs import InitialState
from heatmix.model.outputs import Readings
from heatmix.problem import stored
from heatmix.problem.keys import SECTIONS, WHOLE_SECTIONS
from heatmix.problem.parameters import values_of
from heatmix.problem.problem import given_keys, lost_keys

FILES = r"residuals\.csv|fitted\.toml|fitted-(\d+|heaters)\.csv|fitted-mesh\.npz"

_HEAD = "# The model with its fitted values, for heatmix simulate, or with a [control] for solve."
_OF_THE_START = "# equation.initial is the first guess. For the start that was found, add --plan ."


def write_fit(saved: Saved, folder: Path) -> None:
    readings = saved.answer.model.outputs[0]
    assert isinstance(readings, Readings)
    fits = saved.answer.state_on(Points(list(readings.positions.T)), readings.times)
    columns = [("time", readings.times)]
    for name, read, fit in zip(readings.names, readings.values.T, fits.T, strict=True):
        columns += [(name, read), (f"{name} fit", fit), (f"{name} residual", read - fit)]
    write_columns(columns, folder / "residuals.csv")
    keys = {key: value for key, value in given_keys(saved.problem).items() if key != "measurements"}
    data, (tables, functions) = stored.to_data(keys)
    if functions or stored.has_callables(keys) or lost_keys(saved.problem):
        reason = "fitted.toml is left out, since a file cannot hold a callable; give formulas"
        warnings.warn(reason, HeatmixWarning, stacklevel=1)
        return
    for i, table in enumerate(tables, 1):
        (folder / f"fitted-{i}.csv").write_text(table.text, encoding="utf-8", newline="")
    if (mesh := saved.answer.model.domain.mesh) is not None:
        write_mesh(folder / "fitted-mesh.npz", mesh)
        data["mesh"] = "fitted-mesh.npz"
    if saved.answer.model.heaters:
        write_curves(saved.answer, None, folder / "fitted-heaters.csv")
    (folder / "fitted.toml").write_text("\n".join(_lines(saved, data)) + "\n", encoding="utf-8")


def _lines(saved: Saved, data: dict[str, object]) -> Iterator[str]:
    model, fitted = saved.answer.model, saved.report.parameters or {}
    yield _HEAD
    if any(isinstance(each, InitialState) for each in model.inputs):
        yield _OF_THE_START
    yield "\n[parameters]"
    for name, value in values_of(saved.problem.parameters).items():
        if name in fitted:
            yield f"{name} = {fitted[name]['value']!r}   # {described_value(fitted[name])}"
        else:
            yield f"{name} = {float(value)!r}"
    for section in ("domain", "equation", *WHOLE_SECTIONS, "method"):
        entries = {k: data[k] for k in SECTIONS.get(section, ()) if k in data} or data.get(section)
        if section == "heaters" and isinstance(entries, dict):
            for name, keys in entries.items():
                if name in model.heaters:
                    keys["curve"] = {"table": "fitted-heaters.csv", "column": name}
                    keys["price"] = None
                yield from (f"\n[heaters.{_key(name)}]", *_pairs(keys))
        elif section != "parameters" and isinstance(entries, dict):
            yield from (f"\n[{section}]", *_pairs(entries))


def _key(name: str) -> str:
    return name if re.fullmatch(r"[\w-]+", name, re.ASCII) else _value(name)


def _pairs(entries: Mapping[str, object]) -> Iterator[str]:
    return (f"{_key(key)} = {_value(item)}" for key, item in entries.items() if item is not None)


def _value(value: object) -> str:
    """In TOML, whose numbers, strings and truths are JSON's."""
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    if not isinstance(value, dict):
        return json.dumps(value, ensure_ascii=False)
    if value.keys() == {stored.TABLE}:
        return f'"fitted-{value[stored.TABLE] + 1}.csv"'
    return f"{{ {', '.join(_pairs(value))} }}"
