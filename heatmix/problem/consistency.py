"""Check that the keys of a problem fit together."""

from collections.abc import Mapping
from math import prod
from typing import Any

from heatmix.errors import InputError
from heatmix.formulations import FORMULATIONS
from heatmix.formulations.strong import HERMITE_DEGREES, too_rough
from heatmix.model.model import Model
from heatmix.problem.values import FULL_NAMES, bad

MAX_GRID = 100_000_000

_EXAMPLES = {
    "horizon": "0.5",
    "diffusion": "0.1",
    "initial": '"sin(pi*x)"',
    "box": "[[0, 1]]",
    "region": "[[0.2, 0.5]]",
    "epsilon": "1e-4",
}
_ALTERNATIVES = {"box": "mesh", "region": "boundary", "epsilon": "reach"}


def check_combination(keys: Mapping[str, Any]) -> None:
    """Each key that is needed is there, and none beside its alternative."""
    for key, example in _EXAMPLES.items():
        other = _ALTERNATIVES.get(key)
        if keys[key] is None and (other is None or keys[other] is None):
            instead = f", or give {FULL_NAMES[other]}" if other else ""
            raise InputError(f"{FULL_NAMES[key]} is missing; add {key} = {example}{instead}")
        if other and keys[key] is not None and keys[other] is not None:
            raise bad(other, keys[other], f"{FULL_NAMES[key]} is given too; keep one of the two")


def check_method(model: Model, keys: Mapping[str, Any]) -> None:
    """The control and the method that are asked for apply to this equation."""
    _check_weights(keys)
    _check_formulation(model, keys)
    _check_grids(model, keys)


def _check_weights(keys: Mapping[str, Any]) -> None:
    weight, named = keys["weight"], keys["weight"] in ("exponential", "uniform")
    if keys["decay"] is not None and weight != "exponential":
        raise bad("decay", keys["decay"], "it belongs to the exponential weight; remove it")
    if keys["state_weight"] is not None and named:
        reason = f"the {weight} weight brings its own; remove it, or give weight as a formula"
        raise bad("state_weight", keys["state_weight"], reason)
    if keys["epsilon"] != 0:
        return
    for key in ("weight", "state_weight"):
        if callable(keys[key]):
            reason = "epsilon = 0 needs its derivatives; give a formula, or epsilon > 0"
            raise bad(key, keys[key], reason)
    if not named and keys["state_weight"] is None:
        raise bad("weight", weight, "with epsilon = 0 a formula needs control.state_weight; add it")


def _check_formulation(model: Model, keys: Mapping[str, Any]) -> None:
    chosen, null = FORMULATIONS.get(keys["formulation"]), keys["epsilon"] == 0
    if chosen and (obstacle := chosen.obstacle(model, null)):
        raise bad("formulation", chosen.name, obstacle)
    if weak := too_rough(model):
        if null:
            reason = f"a null control cannot be computed {weak}; use a small epsilon such as 1e-6"
            raise bad("epsilon", 0, reason)
        if model.controls_a_temperature:
            reason = (
                f"boundary control needs the flux of a C¹ function, and cannot be computed {weak}; "
                "use a thin control.region along the face"
            )
            raise bad("boundary", keys["boundary"], reason)
    if keys["r"] is not None and (weak or (chosen and not chosen.strong)):
        raise bad("r", keys["r"], "formulation II, which is used here, has no r; remove it")
    only_hermite = chosen.strong if chosen else null or model.controls_a_temperature or keys["r"]
    if only_hermite and not has_hermite_degrees(keys["degree"]):
        raise bad("degree", keys["degree"], "formulations I and III take 3, 5, 7 or 9")


def has_hermite_degrees(degree: int | tuple[int, ...] | None) -> bool:
    degrees = degree if isinstance(degree, tuple) else (degree or 3,)
    return all(p in HERMITE_DEGREES for p in degrees)


def _check_grids(model: Model, keys: Mapping[str, Any]) -> None:
    cells, grid, steps, times = (keys[key] for key in ("cells", "grid", "steps", "times"))
    if model.mesh is not None:
        for key in ("cells", "grid"):
            if keys[key] is not None:
                raise bad(key, keys[key], "a mesh brings its own cells; remove the key")
        if isinstance(keys["degree"], tuple) and len(set(keys["degree"][:-1])) > 1:
            raise bad("degree", keys["degree"], "on a mesh, give all axes of space one degree")
    if keys["solver"] in ("fieldsplit", "direct") and (model.mesh or model.dimension == 3):
        reason = 'the space-time mesh is built on boxes of 1 or 2 dimensions only; use "tensor"'
        raise bad("solver", keys["solver"], reason)
    counts = (cells,) * model.dimension if isinstance(cells, int) else cells
    if grid is not None:
        if counts not in (None, tuple(len(axis) - 1 for axis in grid)):
            raise bad("cells", cells, "method.grid is given too and differs; keep one of the two")
        counts = tuple(len(axis) - 1 for axis in grid)
    if times is not None and steps not in (None, len(times) - 1):
        raise bad("steps", steps, "method.times is given too and differs; keep one of the two")
    total = prod(counts or ()) * (len(times) - 1 if times else steps or 1)
    if total > MAX_GRID:
        key = "cells" if grid is None else "grid"
        reason = (
            f"that makes {total:,} space-time cells, which would need over "
            f"{total * 2e-7:,.0f} GB of memory; the limit is {MAX_GRID:,} cells, so use fewer"
        )
        raise bad(key, keys[key], reason)
