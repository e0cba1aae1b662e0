"""How noise in the readings reaches the heaters' curves.

Where no bound is active, a curve is A(ε + G)⁻¹ times the readings. The Gramian G has a low rank,
so a basis of its range gives nearly the whole covariance, and random samples give the rest.
"""

import itertools

import numpy as np

from heatmix.arrays import Array
from heatmix.optimiser.dual import Dual
from heatmix.runtime.ranks import allreduce, broadcast, share
from heatmix.solvers.product.inputs import Curve

# Where the Gramian is below this share of ε, (ε + G)⁻¹ is taken as 1/ε. That part holds at most a
# tenth of the variance, so these samples of it leave an error near 1% in the deviation.
_SMALLEST, _SAMPLES = 0.02, 50
_CONFIRMATIONS = 3


def deviations(dual: Dual, epsilon: float, times: Array) -> dict[str, Array]:
    """Each curve's standard deviation for unit noise, as if no bound were active."""
    basis, images = _range(dual, _SMALLEST * epsilon)
    responses = np.linalg.solve(epsilon * np.eye(len(basis)) + allreduce(basis @ images.T), basis)
    rest = np.array([_noise(dual, seed) for seed in range(_SAMPLES)])
    rest = (rest - allreduce(rest @ basis.T) @ basis) / (epsilon * _SAMPLES**0.5)
    curves = {i: each for i, each in enumerate(dual.inputs) if isinstance(each, Curve)}
    variances = {each.heater.name: np.zeros(len(times)) for each in curves.values()}
    for signals in map(dual.signals, [*responses, *rest]):
        for i, each in curves.items():
            variances[each.heater.name] += each.before_clipping(signals[i], times) ** 2
    return {name: np.sqrt(variance) for name, variance in variances.items()}


def _noise(dual: Dual, seed: int) -> Array:
    """This rank's part of readings of unit variance, the same on any number of ranks."""
    count = round(allreduce(dual.size))
    return np.asarray(np.random.default_rng(seed).standard_normal(count)[share(count)])


def _range(dual: Dual, least: float) -> tuple[Array, Array]:
    """An orthonormal basis by Lanczos's method, and its images.

    It starts again from noise when it finds nothing above `least`, so as to miss no double mode.
    """
    seeds, count, unclipped = itertools.count(_SAMPLES), allreduce(dual.size), dual.unclipped()
    # A reduced model has only been made accurate for the readings, and not yet for noise.
    sample = _noise(dual, next(seeds))
    dual.evolution.improve_adjoint(dual.load(sample), 1e-6)
    dual.evolution.improve_state(dual.linear_loads(sample, unclipped), 1e-6)
    basis = images = np.zeros((0, dual.size))
    new, small = None, 0
    while small < _CONFIRMATIONS and len(basis) < count:
        new = dual.gramian(_noise(dual, next(seeds)), unclipped) if new is None else new
        rounding = 1e-13 * dual.dot(new, new) ** 0.5
        for _ in range(2):  # Gram-Schmidt twice is enough, and once is not
            new = new - allreduce(basis @ new) @ basis
        if found := broadcast((size := dual.dot(new, new) ** 0.5) > rounding):
            basis = np.vstack([basis, new / size])
            images = np.vstack([images, dual.gramian(basis[-1], unclipped)])
            found = broadcast(dual.dot(basis[-1], images[-1]) > least)
        new, small = (images[-1], 0) if found else (None, small + 1)
    return basis, images
