"""The section [equation]: its coefficients as the terms of an `Equation`, and their checks."""

from collections.abc import Callable, Mapping
from itertools import batched

import numpy as np

from heatmix.elements.mesh_function import MeshFunction
from heatmix.errors import InputError
from heatmix.expressions.expression import ONE, ZERO, Expression, apply, combine
from heatmix.expressions.sampling import evaluate
from heatmix.model.equation import Advection, Diffusion, Equation, Reaction, Term
from heatmix.model.model import Model
from heatmix.problem.keys import FULL_NAMES, SECTIONS, Keys, bad_key, blaming_key
from heatmix.problem.soundness import check_definite, check_finite
from heatmix.problem.translate import Computed, Translator, lost_in

type _ComponentReader = Callable[[Translator, str, object], list[Expression]]
"""Makes the components of a scalar, a vector or a matrix, from a key's full name and its value."""

# A growth by the exponential of this over the horizon is one that no grid follows.
_FASTEST_GROWTH = 1e4


def translate(keys: Keys, reader: Translator) -> Equation:
    d = reader.domain.dimension
    (capacity,) = [ONE] if keys.capacity == 1 else _material(keys, "capacity", _scalar, reader)
    name = _diffusion_key(keys)
    # Derivatives are taken in the unit of the positions, so each brings that unit to its factor.
    metres = reader.domain.metres
    diffusion = _divided(_material(keys, name, _matrix, reader), metres**2)
    terms: list[Term] = [
        Diffusion(tuple(batched(diffusion, d)), FULL_NAMES[name]),
        Reaction(reader.of_space_and_time("equation.potential", keys.potential)),
    ]
    velocity = [] if keys.velocity is None else _material(keys, "velocity", _vector, reader)
    if not all(u.is_zero for u in velocity):
        terms.append(Advection(capacity, _divided(velocity, metres)))
    (source,) = _material(keys, "source", _heat, reader)
    return Equation(d, tuple(terms), source, capacity)


def _divided(components: list[Expression], divisor: float) -> tuple[Expression, ...]:
    """Components that were one function stay one, which a form then reads only once."""
    quotients = {each: each / divisor for each in components}
    return tuple(quotients[each] for each in components)


def _diffusion_key(keys: Keys) -> str:
    return "conductivity" if keys.diffusion is None else "diffusion"


def _material(
    keys: Keys, name: str, read: _ComponentReader, reader: Translator
) -> list[Expression]:
    """The components of a property. If it is given by groups, each is a sum over the groups."""
    value = getattr(keys, name)
    with blaming_key(keys, name):
        if not isinstance(value, Mapping) or "groups" not in value:
            return read(reader, FULL_NAMES[name], value)
        groups = reader.domain.partition(value["groups"])
        by_group = [read(reader, FULL_NAMES[name], each) for each in value["groups"].values()]
    return [
        combine("+", [apply("where", g, f, 0) for g, f in zip(groups, component, strict=True)])
        for component in zip(*by_group, strict=True)
    ]


def _scalar(reader: Translator, key: str, value: object) -> list[Expression]:
    return [reader.of_temperature(key, value, timed=False)]


def _heat(reader: Translator, key: str, value: object) -> list[Expression]:
    return [reader.of_temperature(key, value, timed=True)]


def _matrix(reader: Translator, key: str, value: object) -> list[Expression]:
    d = reader.domain.dimension
    if isinstance(value, tuple):
        if len(value) != d or any(len(row) != d for row in value):
            raise InputError(f"a matrix must have {d} rows of {d} entries, one for each axis")
        return [reader.of_temperature(key, c, timed=False) for row in value for c in row]
    if callable(value) and (entries := reader.components(key, value, (d, d))):
        return entries
    (c,) = _scalar(reader, key, value)
    return [c if i == j else ZERO for i in range(d) for j in range(d)]


def _vector(reader: Translator, key: str, value: object) -> list[Expression]:
    d = reader.domain.dimension
    if isinstance(value, tuple):
        return [reader.of_space(key, u) for u in value]
    if callable(value) and (entries := reader.components(key, value, (d,))):
        return entries
    if d > 1 and not isinstance(value, Computed):
        if isinstance(value, MeshFunction):
            raise InputError(f"it is a scalar; give a function whose values have shape ({d},)")
        raise InputError(
            f"for n points it must return shape (n, {d}), with one entry for each axis"
        )
    return [reader.of_space(key, value)] * d


def check(model: Model, keys: Keys) -> None:
    """The data are finite, and the capacity and the diffusion are positive."""
    equation, domain = model.equation, model.domain
    for name in SECTIONS["equation"]:
        with blaming_key(keys, name):
            for function in model.functions.get(FULL_NAMES[name], ()):
                check_finite(function, domain)
    with blaming_key(keys, "capacity"):
        check_definite(((equation.capacity,),), domain, "positive")
    with blaming_key(keys, _diffusion_key(keys)):
        check_definite(equation.diffusion, domain)
    at = domain.samples([equation.potential, equation.capacity])
    rates = evaluate(equation.potential / equation.capacity, *at)
    if np.nanmin(rates) * domain.horizon < -_FASTEST_GROWTH and not lost_in(keys.capacity):
        per = "" if keys.capacity == 1 else " and over the capacity"
        reason = f"times the horizon{per} it falls below -1e4, a growth that no grid follows"
        raise bad_key(keys, "potential", reason + "; check its units")
