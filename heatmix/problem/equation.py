"""The section [equation]."""

from collections.abc import Callable, Mapping
from functools import partial
from itertools import batched
from typing import Any

import numpy as np

from heatmix.errors import InputError
from heatmix.expressions.expression import ONE, ZERO, Expression
from heatmix.expressions.sampling import evaluate
from heatmix.model.domain import Domain
from heatmix.model.equation import Advection, Diffusion, Equation, Reaction, Term
from heatmix.model.model import Model
from heatmix.problem import normalise
from heatmix.problem.sections import Section, Shapers, known_keys, own_names
from heatmix.problem.soundness import check_definite, check_finite
from heatmix.problem.stored import lost_in
from heatmix.problem.translate import Computed, Translator
from heatmix.problem.values import FULL_NAMES, Keys, bad, blaming, is_list

_GROUPS = "{ groups = { core = 0.1, rim = 0.02 } }"
# A growth by the exponential of this over the horizon is one that no grid follows.
_FASTEST_GROWTH = 1e4


def shapers(domain: Domain) -> Shapers:
    return {
        "capacity": partial(_material, normalise.function),
        **dict.fromkeys(("diffusion", "conductivity"), partial(_material, _matrix)),
        "velocity": partial(_material, partial(_vector, domain.dimension)),
        **dict.fromkeys(("potential", "source"), normalise.function_of_time),
        **dict.fromkeys(("initial", "target"), normalise.function),
        "breakpoints": lambda value: normalise.breakpoints(value, domain.bounds),
    }


def _material(shape: Callable[[Any], Any], value: Any) -> Any:
    """One value of some shape, or one for each group of cells."""
    if not isinstance(value, Mapping):
        return shape(value)
    if not (groups := own_names(known_keys(value, ["groups"], _GROUPS).get("groups"), _GROUPS)):
        raise InputError(f"write it as {_GROUPS}")
    return Section({"groups": Section({name: shape(each) for name, each in groups.items()})})


def _matrix(value: Any) -> Any:
    if not is_list(value):
        return normalise.function(value)
    if not all(map(is_list, value)):
        raise InputError("write a matrix row by row, as in [[0.1, 0], [0, 0.2]]")
    return tuple(tuple(map(normalise.function, row)) for row in value)


def _vector(dimension: int, value: Any) -> Any:
    if callable(value):
        return value
    if not is_list(value):  # no flow needs no direction
        value = [value] * (dimension if normalise.function(value) == 0 else 1)
    if len(value) != dimension:
        raise InputError(f"give a list with one entry for each axis, so {dimension} here")
    return tuple(map(normalise.function, value))


def translate(keys: Keys, reader: Translator) -> Equation:
    def material(key: str, read: Callable[[Translator, str, Any], list[Expression]]) -> Any:
        with blaming(key, value := keys[key]):
            if isinstance(value, Mapping):
                return reader.by_group(value["groups"], partial(read, reader, key))
            return read(reader, key, value)

    d, key = reader.domain.dimension, _diffusion_key(keys)
    (capacity,) = [ONE] if keys["capacity"] == 1 else material("capacity", _read_scalar)
    terms: list[Term] = [
        Diffusion(tuple(batched(material(key, _read_matrix), d)), FULL_NAMES[key]),
        Reaction(reader.function("potential", keys["potential"], True)),
    ]
    velocity = () if keys["velocity"] is None else tuple(material("velocity", _read_vector))
    if not all(u.is_zero for u in velocity):
        terms.append(Advection(capacity, velocity))
    return Equation(d, tuple(terms), reader.function("source", keys["source"], True), capacity)


def _diffusion_key(keys: Keys) -> str:
    return "conductivity" if keys["diffusion"] is None else "diffusion"


def _read_scalar(reader: Translator, key: str, value: Any) -> list[Expression]:
    return [reader.function(key, value, False)]


def _read_matrix(reader: Translator, key: str, value: Any) -> list[Expression]:
    d = reader.domain.dimension
    if isinstance(value, tuple):
        if len(value) != d or any(len(row) != d for row in value):
            raise InputError(f"a matrix must have {d} rows of {d} entries, one for each axis")
        return [reader.function(key, c, False) for row in value for c in row]
    if callable(value) and (entries := reader.components(key, value, (d, d))):
        return entries
    c = reader.function(key, value, False)
    return [c if i == j else ZERO for i in range(d) for j in range(d)]


def _read_vector(reader: Translator, key: str, value: Any) -> list[Expression]:
    d = reader.domain.dimension
    if isinstance(value, tuple):
        return [reader.function(key, u, False) for u in value]
    if entries := reader.components(key, value, (d,)):
        return entries
    if d > 1 and not isinstance(value, Computed):
        raise InputError(
            f"for n points it must return shape (n, {d}), with one entry for each axis"
        )
    return [reader.function(key, value, False)] * d


def check(model: Model, keys: Keys) -> None:
    """The data are finite, and the capacity and the diffusion are positive."""
    equation, diffusion = model.equation, _diffusion_key(keys)
    for key in ("capacity", diffusion, "velocity", "potential", "source", "initial", "target"):
        with blaming(key, keys[key]):
            for function in model.functions.get(FULL_NAMES[key], ()):
                check_finite(function, model.domain)
    with blaming("capacity", keys["capacity"]):
        check_definite(((equation.capacity,),), model.domain, "positive")
    with blaming(diffusion, keys[diffusion]):
        check_definite(equation.diffusion, model.domain)
    at = model.domain.samples([equation.potential, equation.capacity])
    rates = evaluate(equation.potential / equation.capacity, *at)
    if np.nanmin(rates) * model.horizon < -_FASTEST_GROWTH and not lost_in(keys["capacity"]):
        per = "" if keys["capacity"] == 1 else " and over the capacity"
        reason = f"times the horizon{per} it falls below -1e4, a growth that no grid follows"
        raise bad("potential", keys["potential"], reason + "; check its units")
