"""Check that the method which is asked for applies to the problem."""

from collections.abc import Sequence
from math import prod

from heatmix.formulations import NULL_CONTROL, Formulation, asked_for
from heatmix.formulations.adjoint_walls import unfit_wall
from heatmix.formulations.strong import HERMITE_DEGREES, too_rough
from heatmix.meshes.mesh import Mesh
from heatmix.model.domain import BoxDomain
from heatmix.model.model import Model
from heatmix.problem.keys import FULL_NAMES, Keys, bad_key, first_given
from heatmix.problem.specification import PLANNING

BEYOND_CONTROLLABILITY = ("measurements", "heaters", "tracking", "lower", "upper", *PLANNING)
"""The keys that ask for more than a free field that steers y(T)."""
MAX_GRID = 100_000_000
# The rule for a product of four such polynomials has hundreds of points already.
MOST_SIMPLEX_DEGREE = 4


def check_method(model: Model, keys: Keys) -> None:
    if not model.is_controllability or model.domain.measure_key:
        _check_general(model, keys)
    if keys.elements == "simplices":
        _check_simplices(model, keys)
    elif keys.solver in ("fieldsplit", "direct") and (keys.mesh or model.dimension == 3):
        reason = 'the space-time mesh is built on boxes of 1 or 2 dimensions only; use "tensor"'
        if model.dimension < 3:
            reason += ', or method.elements = "simplices"'
        raise bad_key(keys, "solver", reason)
    _check_formulation(model, keys)
    _check_grids(model, keys)


def beyond_controllability(model: Model, keys: Keys) -> str:
    """For a message: what makes it more than a free field that steers y(T) of a linear body."""
    if key := first_given(keys, *BEYOND_CONTROLLABILITY) or model.domain.measure_key:
        return FULL_NAMES[key]
    return "nonlinear terms" if model.nonlinear else "no control"


def _check_general(model: Model, keys: Keys) -> None:
    """Heaters, bounds, tracking, reconstruction, round bodies and units are solved in one way."""
    cause = beyond_controllability(model, keys)
    for key, allowed in (("formulation", "II"), ("solver", "tensor"), ("r", None)):
        if getattr(keys, key) not in (None, allowed):
            reason = f"a problem with {cause} is solved by formulation II with the tensor solver"
            if key == "r":
                reason += ", which has no r"
            raise bad_key(keys, key, f"{reason}; remove it")


def _check_simplices(model: Model, keys: Keys) -> None:
    obstacles = {
        "need a body of 1 or 2 dimensions": model.dimension == 3,
        "need a mesh of triangles": isinstance(keys.mesh, Mesh)
        and keys.mesh.shape == "quadrilateral",
        "take no nonlinear terms": bool(model.nonlinear),
        "take no heaters, bounds, tracking or measurements": not model.is_controllability,
        f"take no domain.{model.domain.measure_key}": model.domain.measure_key,
        "cannot control a held wall": model.controls_a_temperature,
        "serve formulation II, which needs epsilon > 0": keys.epsilon == 0,
    }
    for obstacle, applies in obstacles.items():
        if applies:
            raise bad_key(keys, "elements", f"simplices {obstacle}; remove the key")
    for key, allowed in (("formulation", ("II",)), ("solver", ("fieldsplit", "direct")), ("r", ())):
        if getattr(keys, key) not in (None, *allowed):
            reason = "simplices serve formulation II, with the fieldsplit or the direct solver"
            raise bad_key(keys, key, f"{reason}; remove the key")
    degrees = set(keys.degree) if isinstance(keys.degree, Sequence) else {keys.degree or 1}
    if len(degrees) > 1 or max(degrees) > MOST_SIMPLEX_DEGREE:
        reason = f"simplices have one degree in space and time, of at most {MOST_SIMPLEX_DEGREE}"
        raise bad_key(keys, "degree", reason)


def _check_formulation(model: Model, keys: Keys) -> None:
    chosen = asked_for(keys.formulation, keys.stabilisation)
    null = keys.epsilon == 0
    if chosen:
        _check_chosen(model, keys, chosen)
    # Where the data rule out I and III, II is chosen. They alone have an r, and Hermite elements.
    needs_weak = NULL_CONTROL.obstacle(model, null) if null else too_rough(model)
    if keys.r is not None and (needs_weak or (chosen and not chosen.augmented)):
        name = chosen.name if chosen else "II"
        raise bad_key(keys, "r", f"formulation {name}, which is used here, has no r; remove it")
    only_hermite = chosen.strong if chosen else (null and not needs_weak) or keys.r
    if only_hermite and not has_hermite_degrees(keys.degree):
        raise bad_key(keys, "degree", "formulations I and III take 3, 5, 7 or 9")


def _check_chosen(model: Model, keys: Keys, chosen: Formulation) -> None:
    key = "stabilisation" if chosen.stabilisation else "formulation"
    if keys.formulation not in (None, chosen.name):
        reason = f"it belongs to formulation {chosen.name}, not {keys.formulation}; remove it"
        raise bad_key(keys, key, reason)
    if obstacle := chosen.obstacle(model, keys.epsilon == 0):
        raise bad_key(keys, key, obstacle)
    if keys.solver not in (None, *chosen.solvers):
        names = " or ".join(f'"{name}"' for name in chosen.solvers)
        raise bad_key(keys, "solver", f"with method.{key} = {getattr(keys, key)!r}, use {names}")


def has_hermite_degrees(degree: int | Sequence[int] | None) -> bool:
    degrees = degree if isinstance(degree, Sequence) else (degree or 3,)
    return all(p in HERMITE_DEGREES for p in degrees)


def _check_grids(model: Model, keys: Keys) -> None:
    cells, grid, steps, times = keys.cells, keys.grid, keys.steps, keys.times
    if keys.mesh is not None:
        if key := first_given(keys, "cells", "grid"):
            raise bad_key(keys, key, "a mesh brings its own cells; remove the key")
        if isinstance(keys.degree, tuple) and len(set(keys.degree[:-1])) > 1:
            raise bad_key(keys, "degree", "on a mesh, give all axes of space one degree")
    if model.nonlinear and isinstance(keys.degree, tuple) and len(set(keys.degree[:-1])) > 1:
        raise bad_key(keys, "degree", "with nonlinear terms, give all axes of space one degree")
    counts = (cells,) * model.dimension if isinstance(cells, int) else cells
    if grid is not None:
        if counts not in (None, tuple(len(axis) - 1 for axis in grid)):
            raise bad_key(
                keys, "cells", "method.grid is given too and differs; keep one of the two"
            )
        counts = tuple(len(axis) - 1 for axis in grid)
    if times is not None and steps not in (None, len(times) - 1):
        raise bad_key(keys, "steps", "method.times is given too and differs; keep one of the two")
    total = prod(counts or ()) * (len(times) - 1 if times else steps or 1)
    if total > MAX_GRID:
        key = "cells" if grid is None else "grid"
        reason = (
            f"that makes {total:,} space-time cells, which would need over "
            f"{total * 2e-7:,.0f} GB of memory; the limit is {MAX_GRID:,} cells, so use fewer"
        )
        raise bad_key(keys, key, reason)


def obstacle_to_series(model: Model) -> tuple[str, str] | None:
    """What rules the series out, if anything does, and what it would have to be."""
    if not isinstance(model.domain, BoxDomain):
        return "mesh", "an interval or a box"
    if key := model.domain.measure_key:
        return key, "a flat body, with its positions in the unit of its properties"
    if not model.is_controllability:
        return "inputs", "a control with no bounds, and no heaters, tracking or measurements"
    if model.equation.capacity.constant is None:
        return "capacity", "a constant capacity"
    if not model.equation.symmetric:
        return "velocity", "a body at rest"
    if not model.equation.separates or any(c.variables for c in model.equation.diffusion_entries):
        return "diffusion", "a constant, diagonal diffusion"
    if unfit_wall(model):
        return "walls", "each face to be wholly held, or to have one constant transfer"
    if model.equation.potential.variables:
        return "potential", "a constant potential"
    if not model.weight.log.variables <= {"t"}:
        return "weight", "a weight that depends on time alone"
    if any(support.moves for support in model.control_supports):
        return "region", "a region that stands still"
    return None
