"""Divide the equation and the walls into a linear part, and terms in the temperature."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from heatmix.errors import InputError
from heatmix.expressions.calculus import terms
from heatmix.expressions.expression import ZERO, Expression, combine
from heatmix.expressions.sampling import evaluate, scattered
from heatmix.expressions.temperature import at_temperature, has_temperature, integral
from heatmix.model.domain import Domain, on_face
from heatmix.model.equation import Advection, Diffusion, Equation, Term
from heatmix.model.model import Model
from heatmix.model.nonlinear import (
    ABSOLUTE_ZERO,
    Conduction,
    Exchange,
    Generation,
    NonlinearTerm,
    Property,
    Storage,
    Transport,
)
from heatmix.model.support import BODY, Support
from heatmix.model.walls import FluxWall, Wall
from heatmix.problem.soundness import check_finite_on, check_not_negative


def reference_temperature(
    initial: Expression | None, walls: Sequence[Wall], domain: Domain
) -> float:
    """The mean of the start, or before a steady one is known, the warmest wall's temperature."""
    if initial is not None:
        return float(np.nan_to_num(evaluate(initial, *domain.samples([initial]))).mean())
    given = [wall.ambient if isinstance(wall, FluxWall) else wall.data[0] for wall in walls]
    pairs = zip(given, walls, strict=True)
    on_walls = [on_face(f, wall.supports[0]) for f, wall in pairs if not f.is_zero]
    x = list(scattered(domain.bounds, 64)[:-1])
    room = 293.15 if domain.temperature_unit == "K" else 0.0  # radiation has no slope at 0 K
    return max((float(np.nan_to_num(f(x)).mean()) for f in on_walls), default=room)


class Splitter:
    """Each method returns a linear part, and keeps the rest in `terms`."""

    def __init__(self, reference: float) -> None:
        self.reference = reference
        self.terms: list[NonlinearTerm] = []
        self.properties: list[Property] = []

    def _linear(self, function: Expression) -> Expression:
        return at_temperature(function, self.reference)

    def _excess(self, function: Expression) -> Expression:
        return function - self._linear(function) if has_temperature(function) else ZERO

    def equation(self, whole: Equation) -> Equation:
        if has_temperature(whole.capacity):
            self.terms.append(Storage(integral(self._excess(whole.capacity), self.reference)))
            self.properties.append(Property("equation.capacity", whole.capacity, sign="positive"))
        capacity = self._linear(whole.capacity)
        linear = tuple(self._term(term, capacity) for term in whole.terms)
        source = self._heat("equation.source", whole.source, [BODY], None)
        return Equation(whole.dimension, linear, source, capacity)

    def _term(self, term: Term, capacity: Expression) -> Term:
        if not has_temperature(*term.integrands().values()):
            return term
        if isinstance(term, Advection):
            self.terms.append(Transport(tuple(map(self._excess, term.integrands().values()))))
            return replace(term, capacity=capacity)
        assert isinstance(term, Diffusion)
        parts = {c: (self._linear(c), self._excess(c)) for row in term.matrix for c in row}
        linear, excess = (
            tuple(tuple(parts[c][i] for c in row) for row in term.matrix) for i in (0, 1)
        )
        self.terms.append(Conduction(excess))
        diagonal = dict.fromkeys(row[i] for i, row in enumerate(term.matrix))
        self.properties += [Property(term.key, c, sign="positive") for c in diagonal]
        return replace(term, matrix=linear)

    def _heat(
        self, key: str, heat: Expression, supports: Sequence[Support], wall: str | None
    ) -> Expression:
        """The summands that are free of the temperature stay loads, which follow any jump."""
        if not has_temperature(heat):
            return heat
        summands = [scale * term for scale, term in terms(heat)]
        nonlinear = combine("+", list(filter(has_temperature, summands)))
        self.terms += [Generation(nonlinear, support, wall) for support in supports]
        self.properties += [Property(key, nonlinear, support) for support in supports]
        return combine("+", [ZERO, *(each for each in summands if not has_temperature(each))])

    def wall(self, wall: Wall, ambients: Mapping[Support, Expression] | None) -> Wall:
        """`ambients` has what heaters add on each of its parts, if its exchange is a term."""
        if not isinstance(wall, FluxWall):
            return wall
        section = f"walls.{wall.name}"
        flux = self._heat(f"{section}.flux", wall.flux, wall.supports, wall.name)
        if ambients is None:
            return replace(wall, flux=flux)
        for support, added in ambients.items():
            exchange = wall.transfer, wall.emissivity, wall.ambient + added
            self.terms.append(Exchange(*exchange, support, wall.name))
            self.properties += [
                Property(f"{section}.transfer", wall.transfer, support, "not negative"),
                Property(f"{section}.emissivity", wall.emissivity, support, "not negative"),
                Property(f"{section}.ambient", wall.ambient, support),
            ]
        return FluxWall(wall.name, wall.supports, flux=flux)


def check(model: Model) -> None:
    """The properties are sound at the start. They are watched from there on."""
    nonlinear, domain = model.nonlinear, model.domain
    for each in nonlinear.properties:
        function = nonlinear.frozen(each.function)
        try:
            check_finite_on(function, [each.support], domain)
            if each.sign == "not negative":
                check_not_negative(function, [each.support], domain)
            for reason in _faults(each, function, model):
                raise InputError(reason)
        except InputError as error:
            at = f" at temp = {nonlinear.reference:.6g}" if has_temperature(each.function) else ""
            raise InputError(f"{each.key}{at}: {error}") from None


def _faults(given: Property, function: Expression, model: Model) -> Iterator[str]:
    domain = model.domain
    if given.key.endswith(".emissivity") and domain.lowest_on(-function, given.support)[1] < -1:
        yield "it is above 1, which is that of a black body"
    if given.key.endswith(".ambient") and (unit := domain.temperature_unit):
        kelvin = function - ABSOLUTE_ZERO[unit]
        if domain.lowest_on(kelvin, given.support)[1] < 0:
            yield "it is below absolute zero; check domain.temperature_unit"
