"""How noise in the readings reaches the heaters' curves.

Where no bound is active, a curve is A(ε + G)⁻¹ times the readings. The Gramian G has a low rank,
and A is zero off its range, so a basis of that range gives the whole covariance.
"""

import numpy as np

from heatmix.arrays import Array
from heatmix.runtime.ranks import allreduce, broadcast, share
from heatmix.solvers.product.dual import Dual
from heatmix.solvers.product.inputs import Curve

# Eigenvalues below this share of ε are left out. Together they hold less than 1% of the variance.
_SMALLEST = 1e-3
_CONFIRMATIONS = 3


def deviations(dual: Dual, epsilon: float, times: Array) -> dict[str, Array]:
    """Each curve's standard deviation for unit noise, about the solution that `dual` last gave."""
    basis = _range(dual, _SMALLEST * epsilon)
    images = np.reshape([dual.gramian(z) for z in basis], basis.shape)
    responses = np.linalg.solve(epsilon * np.eye(len(basis)) + allreduce(basis @ images.T), basis)
    curves = {i: each for i, each in enumerate(dual.inputs) if isinstance(each, Curve)}
    variances = {each.name: np.zeros(len(times)) for each in curves.values()}
    for seen in map(dual.seen, responses):
        for i, each in curves.items():
            variances[each.name] += each.unclipped(seen[i], times) ** 2
    return {name: np.sqrt(variance) for name, variance in variances.items()}


def _range(dual: Dual, least: float) -> Array:
    """An orthonormal basis, by Halko, Martinsson and Tropp's adaptive range finder."""
    random, count = np.random.default_rng(0), round(allreduce(len(dual.signs)))
    dual.improve_for(random.standard_normal(count)[share(count)], 1e-6)
    basis, small = np.zeros((0, len(dual.signs))), 0
    while small < _CONFIRMATIONS and len(basis) < count:
        new = dual.gramian(random.standard_normal(count)[share(count)])
        least = max(least, 1e-14 * dual.dot(new, new) ** 0.5)
        for _ in range(2):  # Gram-Schmidt twice is enough, and once is not
            new = new - allreduce(basis @ new) @ basis
        if broadcast((size := dual.dot(new, new) ** 0.5) > least):
            basis, small = np.vstack([basis, new / size]), 0
        else:
            small += 1
    return basis
