"""Sizes that follow from a model's dimensions, so that no choice depends on its units."""

import numpy as np

from heatmix.expressions.expression import Expression
from heatmix.expressions.sampling import evaluate, scattered
from heatmix.model.inputs import Heater, Input
from heatmix.model.model import Model
from heatmix.model.nonlinear import ABSOLUTE_ZERO, STEFAN_BOLTZMANN, Exchange
from heatmix.model.outputs import FinalState, Readings
from heatmix.model.support import Support


def typical(model: Model, function: Expression) -> float:
    return float(np.nanmean(np.abs(evaluate(function, scattered(model.domain.bounds, 64)))))


def diffusion_time(model: Model) -> float:
    """About how long heat takes to cross the body where it is thinnest."""
    equation, lengths = model.equation, np.ptp(model.domain.extent, axis=1)
    at = model.domain.samples([equation.capacity, *equation.diffusion_entries])
    capacity = evaluate(equation.capacity, *at)
    rates = [evaluate(row[i], *at) / capacity for i, row in enumerate(equation.diffusion)]
    return float(np.min(lengths**2 / np.nanmedian(rates, axis=1)))


def gramian_size(model: Model) -> float:
    """About the largest squared change of the first output that a control of unit cost makes."""
    output, gain = model.outputs[0], float(max(_gain(model, given) for given in model.inputs))
    if isinstance(output, Readings):
        return float(gain * output.count / model.domain.volume)
    return float(gain if isinstance(output, FinalState) else gain * model.horizon)


def _gain(model: Model, given: Input) -> float:
    """The same for ‖y‖², from one input."""
    if not given.supports:
        return 1.0
    metres = model.domain.metres
    length: float = metres * model.domain.drawn_volume ** (1 / model.dimension)

    def density(support: Support) -> float:
        if support.held:  # a flux is c/ℓ times a temperature, and ℓ is near a fifth of the length
            return 100 * typical(model, metres**2 * model.equation.diffusion[0][0]) ** 2 / length**3
        return 1 / length if support.on_wall else 1.0

    weight = model.weight.peak
    gain = weight * model.horizon * max(map(density, given.supports))
    if isinstance(given, Heater):
        extent = model.domain.volume / (length if given.supports[0].on_wall else 1)
        size = max(typical(model, shape) for _, shape in given.unit_loads)
        size += typical(model, given.shape) * _transfer_of_terms(model, given)
        gain *= (size or 1) ** 2 * extent / given.price
        gain *= model.horizon ** (2 * given.order)
    return float(gain / typical(model, model.equation.capacity) ** 2)


def _transfer_of_terms(model: Model, heater: Heater) -> float:
    """About the largest of the nonlinear walls that it drives, with radiation as it is when hot."""
    nonlinear, zero = model.nonlinear, ABSOLUTE_ZERO[model.domain.temperature_unit or "K"]
    kelvin = max(typical(model, model.target), nonlinear.reference) - zero
    walls = [t for t in nonlinear.terms if isinstance(t, Exchange) and t.holds(heater.drive)]
    transfers = (t.transfer + 4 * STEFAN_BOLTZMANN * kelvin**3 * t.emissivity for t in walls)
    return max((typical(model, nonlinear.frozen(h)) for h in transfers), default=0.0)


def peclet_numbers(model: Model, widths: list[float]) -> list[float]:
    """For cells of these widths, the largest ratio of flow to diffusion along each axis."""
    points, equation = scattered(model.domain.bounds, 256), model.equation
    ratios = (
        np.abs(evaluate(flow, points) / evaluate(equation.diffusion[axis][axis], points))
        for axis, flow in enumerate(equation.advection)
    )
    return [
        float(np.nanmax(ratio)) * width / 2 for ratio, width in zip(ratios, widths, strict=True)
    ]
