"""The series for ε = 0 or a tiny ε, where the Gramian's condition number is beyond doubles.

Only the modes need many digits. The nodes and weights of the rule in time stay doubles: a
slightly different positive rule is a slightly different weight, and so a nearby problem.
"""

import functools
import itertools
from typing import Any

import numpy as np

from heatmix.arrays import Array
from heatmix.errors import InputError, SolverError
from heatmix.expressions.sampling import lattice
from heatmix.research.sines import Sines, time_to_go

_MOST_BITS = 20_000


def solve_precisely(
    sines: Sines, epsilon: float, initial: Array, rest: Array
) -> tuple[float, float, Array]:
    """Solve (G + ε)a = rest − S initial. Return the cost, ε‖a‖ and a."""
    try:
        import flint
    except ImportError:
        raise InputError(
            f"control.epsilon = {epsilon:g}: the series needs multiprecision here; install "
            'python-flint, or heatmix with its extra "exact"'
        ) from None
    before, bits, last = flint.ctx.prec, 128 + 5 * sines.count * sines.model.dimension, 0.0
    try:
        while bits < _MOST_BITS:
            flint.ctx.prec = bits
            cost, final, coefficients = _solve(flint, sines, epsilon, initial, rest)
            if abs(cost - last) <= 1e-12 * cost:
                return cost, final, coefficients
            bits, last = bits * 3 // 2, cost
    finally:
        flint.ctx.prec = before
    raise SolverError(f"the series did not settle with {_MOST_BITS} bits; use fewer modes")


def _solve(
    flint: Any, sines: Sines, epsilon: float, initial: Array, rest: Array
) -> tuple[float, float, Array]:
    arb, model = flint.arb, sines.model
    lengths = [arb(high) - arb(low) for low, high in model.bounds.limits[:-1]]
    waves = [[arb.pi() * k / length for k in range(1, sines.count + 1)] for length in lengths]
    rates: list[Any] = [
        sum(c * k * k for c, k in zip(sines.diffusions, mode, strict=True))
        + (model.equation.potential.constant or 0)
        for mode in itertools.product(*waves)
    ]
    shortest = 0.02 / max(sines.rates.max() * model.horizon, 1)
    rule = time_to_go(model, model.horizon, sines.count // 2 + 20, shortest)
    times = model.inner_time(model.horizon - rule.points)
    logs = np.log(rule.weights) / 2 - model.log_weight((), times)
    samples = [(arb(s), arb(w)) for s, w in zip(rule.points.tolist(), logs.tolist(), strict=True)]
    # What is below the rounding of its row is left out, since a wide range slows Arb's product.
    exponents = logs - np.outer(sines.rates, rule.points)
    felt = exponents > exponents.max(axis=1, keepdims=True) - np.log(2) * flint.ctx.prec
    decays = flint.arb_mat(len(rates), len(samples))
    for i, j in np.argwhere(felt).tolist():
        s, w = samples[j]
        decays[i, j] = (w - rates[i] * s).exp().mid()
    in_time = np.array((decays * decays.transpose()).tolist())
    gramian = flint.arb_mat((in_time * _overlaps(flint, sines, waves, lengths)).tolist()).mid()
    system = flint.arb_mat(gramian)
    for k in range(len(rates)):
        system[k, k] += epsilon
    data_terms = zip(rates, initial.tolist(), rest.tolist(), strict=True)
    load = flint.arb_mat([[g - y * (-rate * model.horizon).exp()] for rate, y, g in data_terms])
    a = system.solve(load, algorithm="approx", nonstop=True).mid()
    squares = a.transpose() * gramian * a, a.transpose() * a
    cost, size = (float(abs(square[0, 0].mid()).sqrt()) for square in squares)
    return cost, epsilon and epsilon * size, np.array([float(entry) for entry in a.entries()])


def _overlaps(flint: Any, sines: Sines, waves: list[list[Any]], lengths: list[Any]) -> Array:
    """`Sines.overlaps` in closed form, for faces and for unions of boxes."""
    model, arb = sines.model, flint.arb

    def interval(axis: int, start: float, end: float) -> Array:
        low, length = arb(model.bounds.limits[axis][0]), lengths[axis]

        def cosine(n: int) -> Any:  # ∫cos(nπx/L)/L over the interval
            a, b = ((arb(x) - low) / length for x in (start, end))
            return ((n * b).sin_pi() - (n * a).sin_pi()) / (n * arb.pi()) if n else b - a

        cosines = np.array([cosine(n) for n in range(2 * sines.count + 1)])
        k = np.arange(1, sines.count + 1)
        return np.asarray(cosines[abs(k[:, None] - k)] - cosines[k[:, None] + k])

    terms = []
    for support in model.control_supports:
        interfaces = model.interfaces(support.indicator)
        if interfaces.curved:
            raise InputError(
                "control.region: with epsilon = 0 or tiny, the series needs a union of boxes"
            )
        edges = [np.sort([*model.bounds[n], *interfaces.planes[n]]).tolist() for n in model.space]
        for box in itertools.product(*map(itertools.pairwise, edges)):
            if support.indicator(list(lattice([np.array([np.mean(side)]) for side in box]))).all():
                factors = [interval(axis, *side) for axis, side in enumerate(box)]
                if (axis := support.normal) is not None:
                    far = support.position == model.bounds.limits[axis][1]
                    signs = (-1) ** (np.arange(sines.count) * far)
                    flux = sines.diffusions[axis] * np.array(waves[axis]) * signs.astype(object)
                    factors[axis] = np.outer(flux, flux * (2 / lengths[axis]))
                terms.append(functools.reduce(np.kron, factors))
    return np.asarray(np.sum(terms, axis=0))
