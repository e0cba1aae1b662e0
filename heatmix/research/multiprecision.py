"""The series for ε = 0 or a tiny ε, where the Gramian's condition number is beyond doubles.

Only the modes need many digits. The nodes and weights of the rule in time stay doubles: a
slightly different positive rule is a slightly different weight, and so a nearby problem.
"""

import functools
import itertools
from math import inf

import numpy as np
from flint import arb, arb_mat, ctx

from heatmix.arrays import Array
from heatmix.errors import InputError, SolverError
from heatmix.expressions.sampling import lattice
from heatmix.research.sines import AxisModes, Sines, time_to_go

_MOST_BITS = 20_000
_NEWTON_STEPS = 10  # from the bits of a double to more than `_MOST_BITS`


def solve_precisely(sines: Sines, epsilon: float, rest: Array) -> tuple[float, float, Array]:
    """Solve (G + ε)a = rest − S initial. Return the cost, ε‖a‖ and a.

    S is the free decay over the horizon. The precision is raised until the cost settles.
    """
    callers_bits = ctx.prec
    bits = 128 + 5 * sines.count * sines.model.dimension
    last = 0.0
    try:
        while bits < _MOST_BITS:
            ctx.prec = bits
            cost, final, coefficients = _solve(sines, epsilon, rest)
            if abs(cost - last) <= 1e-12 * cost:
                return cost, final, coefficients
            bits, last = bits * 3 // 2, cost
    finally:
        ctx.prec = callers_bits
    raise SolverError(f"the series did not settle with {_MOST_BITS} bits; use fewer modes")


def _solve(sines: Sines, epsilon: float, rest: Array) -> tuple[float, float, Array]:
    model = sines.model
    axes = [_PreciseModes(axis) for axis in sines.axes]
    per_axis = [c * axis.waves**2 for c, axis in zip(sines.diffusions, axes, strict=True)]
    potential = model.equation.potential.constant or 0
    rates = (functools.reduce(np.add.outer, per_axis).ravel() + potential) / sines.capacity
    shortest = 0.02 / max(sines.rates.max() * model.horizon, 1)
    rule = time_to_go(model, model.horizon, sines.count // 2 + 20, shortest)
    times = model.domain.inner_time(model.horizon - rule.points)
    logs = np.log(rule.weights) / 2 - model.weight.log((), times)
    samples = [(arb(s), arb(w)) for s, w in zip(rule.points.tolist(), logs.tolist(), strict=True)]
    # What is below the rounding of its row is left out, since a wide range slows Arb's product.
    exponents = logs - np.outer(sines.rates, rule.points)
    significant = exponents > exponents.max(axis=1, keepdims=True) - np.log(2) * ctx.prec
    decays = arb_mat(len(rates), len(samples))
    for i, j in np.argwhere(significant).tolist():
        s, w = samples[j]
        decays[i, j] = (w - rates[i] * s).exp().mid()
    in_time = np.array((decays * decays.transpose()).tolist())
    gramian = arb_mat((in_time * _overlaps(sines, axes)).tolist()).mid()
    system = arb_mat(gramian)
    for k in range(len(rates)):
        system[k, k] += epsilon
    data_terms = zip(rates, sines.initial.tolist(), rest.tolist(), strict=True)
    load = arb_mat([[g - y * (-rate * model.horizon).exp()] for rate, y, g in data_terms])
    a = system.solve(load, algorithm="approx", nonstop=True).mid()
    squares = a.transpose() * gramian * a, a.transpose() * a
    cost, size = (float(abs(square[0, 0].mid()).sqrt()) for square in squares)
    coefficients = np.array([float(entry) for entry in a.entries()])
    return cost, epsilon * size if epsilon else 0.0, coefficients


class _PreciseModes:
    """`AxisModes` in the working precision, as arrays of `arb`."""

    def __init__(self, axis: AxisModes) -> None:
        self._axis = axis
        pairs = zip(axis.waves.tolist(), axis.half_waves.tolist(), strict=True)
        self.waves = np.array([self._polished(arb(k), count) for k, count in pairs])
        if 0 < (ratio := axis.ratios[0]) < inf:
            self._phases = [(k / ratio).atan() for k in self.waves]
        else:
            self._phases = [arb.pi() / 2 if ratio == 0 else arb(0)] * len(self.waves)
        self._norms = [(arb(2 if k > 0 else 1) / self._length(k)).sqrt() for k in self.waves]

    def _length(self, k: arb) -> arb:
        return self._axis.length + sum(r / (k * k + arb(r) * r) for r in self._axis.convective)

    def _polished(self, k: arb, half_waves: float) -> arb:
        """Newton's method doubles the digits at each step."""
        axis = self._axis
        if not axis.convective:
            return arb.pi() * half_waves / axis.length
        for _ in range(_NEWTON_STEPS):
            phase = sum((ratio / k).atan() for ratio in axis.convective)
            k = (k - (k * axis.length - arb.pi() * half_waves - phase) / self._length(k)).mid()
        return k

    def at(self, x: float) -> tuple[Array, Array]:
        """The values and the slopes at a point."""
        offset = arb(x) - self._axis.low
        angles = zip(self.waves, self._phases, strict=True)
        sines, cosines = np.array([(k * offset + phase).sin_cos() for k, phase in angles]).T
        return sines * self._norms, cosines * self._norms * self.waves

    def overlaps(self, start: float, end: float) -> Array:
        """The integrals of the products of two modes over an interval, by Green's formula."""
        squares, width = self.waves**2, arb(end) - start
        (u, du), (v, dv) = self.at(start), self.at(end)
        across = np.outer(v, dv) - np.outer(u, du)
        matrix = (across - across.T) / (
            np.subtract.outer(squares, squares) + np.eye(len(u), dtype=object)
        )
        for i, (norm, square) in enumerate(zip(self._norms, squares, strict=True)):
            whole = norm * norm * width
            matrix[i, i] = (whole - across[i, i] / square) / 2 if square > 0 else whole
        return np.asarray(matrix)


def _overlaps(sines: Sines, axes: list[_PreciseModes]) -> Array:
    """`Sines.overlaps` in closed form, for faces and for unions of boxes."""
    model = sines.model
    terms = []
    for support in model.control_supports:
        interfaces = model.domain.interfaces(support.indicator)
        if interfaces.curved:
            raise InputError(
                "control.region: with epsilon = 0 or tiny, the series needs a union of boxes"
            )
        edges = [
            np.sort([*model.domain.bounds[n], *interfaces.planes[n]]).tolist()
            for n in model.domain.axes
        ]
        if support.normal is not None:
            edges[support.normal] = [support.position] * 2
        for box in itertools.product(*map(itertools.pairwise, edges)):
            if support.indicator(list(lattice([np.array([np.mean(side)]) for side in box]))).all():
                factors = [axis.overlaps(*side) for axis, side in zip(axes, box, strict=True)]
                if support.normal is not None:
                    values, slopes = axes[support.normal].at(support.position)
                    observed = slopes if support.held else values
                    factors[support.normal] = np.outer(observed, observed)
                gain = sines.gain(support)
                terms.append(functools.reduce(np.kron, factors) * gain * gain)
    return np.asarray(np.sum(terms, axis=0))
