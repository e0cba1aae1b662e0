"""How noise in the readings reaches the heaters' curves.

Where no bound is active, a curve is A(ε + G)⁻¹ times the readings. The Gramian's leading modes give
nearly the whole covariance, and random samples give the rest.
"""

import numpy as np

from heatmix.arrays import Array
from heatmix.optimiser.dual import Dual, DualData
from heatmix.optimiser.spectrum import Spectrum
from heatmix.solvers.product.inputs import Curve

# The modes below a fiftieth of ε hold at most a tenth of the variance, so these samples of them
# leave an error near 1% in the deviation. Where modes are many, up to 3% is put up with.
_SAMPLES, _SHARE, _MANY, _SHARE_OF_MANY = 50, 0.02, 200, 0.2


def deviations(dual: Dual, data: DualData, epsilon: float, times: Array) -> dict[str, Array]:
    """Each curve's standard deviation for unit noise, as if no bound were active."""
    curves = {i: each for i, each in enumerate(dual.inputs) if isinstance(each, Curve)}
    spectrum = Spectrum(dual, data, kept=curves)
    while not (found := spectrum.extend()).is_complete:
        if found.least < epsilon * (_SHARE if len(spectrum) < _MANY else _SHARE_OF_MANY):
            break
    pairs = zip(curves.values(), spectrum.noise_signals(epsilon, _SAMPLES), strict=True)
    return {
        each.heater.name: np.linalg.norm(each.unclipped_curves(signals.T, times), axis=1)
        for each, signals in pairs
    }
