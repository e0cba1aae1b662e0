"""The noise that readings show, from their coefficients in the Gramian's modes.

A signal dies away in the higher modes, and noise has the same variance in all. A stated noise is
kept unless the evidence against it is strong, since a sharp signal can pass for noise.
"""

from dataclasses import dataclass

import numpy as np

from heatmix.arrays import Array
from heatmix.model.outputs import Readings
from heatmix.optimiser.spectrum import Expansion, Spectrum

# Strong evidence is so many standard errors, or so much of Mallows's Cp, or of the deviance.
_SIGNIFICANT, _OVERFIT, _UNLIKELY = 3.5, 8, 25
# Noise is told from a signal if it alone fills so many modes, and at least two in three.
_QUIET_MODES = 40
_MOST_MODES = 400
_CAUTION = 1.2  # a mode counts so much, since plain cross-validation often takes too many


@dataclass(frozen=True)
class NoiseLevel:
    """A noise, and about the ε that fits the readings so closely."""

    noise: float
    epsilon: float
    spare: int
    """The number of modes that are left to tell the noise."""
    is_clear: bool
    is_flat: bool
    """Whether the first guess and the free levels fit so closely already."""


def noise_level(spectrum: Spectrum, readings: Readings, inside: float) -> NoiseLevel:
    """The stated one, unless it is too low or there is none. ε aims at this share `inside` it."""
    stated, root = readings.noise or 0.0, readings.count**0.5
    while True:
        found = spectrum.extend()
        shown, signals = _cross_validated(found)
        spare = found.count - signals
        is_clear = spare >= max(_QUIET_MODES, 2 * signals) and 2 * signals + 10 < len(spectrum)
        epsilons = np.geomspace(found.least, found.most, 300)
        misfits, _, fitted = found.fits(epsilons)
        risks = (misfits**2 + 2 * shown**2 * fitted)[misfits >= stated * root]
        overfits = len(risks) and risks[0] - risks.min() > _OVERFIT * shown**2
        is_higher = shown > stated * (1 + _SIGNIFICANT / np.sqrt(2 * spare))
        is_met = misfits[0] < stated * root
        is_last = found.is_complete or len(spectrum) > _MOST_MODES
        # A rest with spikes may be a pulse, and one that is not white a wave in later modes.
        is_even, is_white = _character(spectrum.residuals(signals), readings)
        is_final = is_even if is_met else is_last or (is_even and is_white)
        too_low = is_clear and is_final and (overfits or (is_higher and misfits[0] < shown * root))
        if too_low or is_last or (is_met and not is_higher):
            break
    noise = stated
    if too_low or not stated or (found.is_complete and not is_met):
        rounding = 1e-9 * np.nanmax(np.abs(readings.values)) + 1e-50
        noise = float(max(shown, stated, misfits[0] / root, rounding))
    # Sensors that contradict each other can all be met, by a wild curve between the readings.
    chosen = min(np.searchsorted(misfits, noise * root), len(misfits) - 1)
    deviances = found.deviances(epsilons[chosen:])
    if fitted[chosen] > len(readings.times) and deviances[0] - deviances.min() > _UNLIKELY:
        likeliest = chosen + deviances.argmin()
        noise = float(misfits[likeliest] / np.sqrt(found.count - fitted[likeliest]))
    if not found.is_complete:
        misfits = spectrum.follow_the_data(epsilons)[0]
    epsilon = float(np.exp(np.interp(noise * root * (1 - inside), misfits, np.log(epsilons))))
    return NoiseLevel(noise, epsilon, spare, is_clear, misfits[-1] <= noise * root)


def _cross_validated(found: Expansion) -> tuple[float, int]:
    """The noise, from what is left when the modes with a signal are cut off, and their number.

    That number is the best by generalised cross-validation. A sharp cut leaves none of the bias
    that the regularisation's own filter would add to the noise.
    """
    rests = found.rest + np.append(np.cumsum(found.coefficients[::-1] ** 2)[::-1], 0)
    usable = found.eigenvalues > (found.least if found.is_complete else 0)
    most = min(int(0.8 * found.count), int(usable.sum()))
    best = int(np.argmin(rests[: most + 1] / (found.count - _CAUTION * np.arange(most + 1)) ** 2))
    return float(np.sqrt(rests[best] / (found.count - best))), best


def _character(residuals: Array, readings: Readings) -> tuple[bool, bool]:
    """Whether the kurtosis is not far above 3, and whether Durbin and Watson's ratio is near 2."""
    present, squares = np.isfinite(readings.values), residuals**2
    by_sensor = residuals[np.argsort(np.nonzero(present)[1], kind="stable")]
    steps = np.sum(np.diff(by_sensor) ** 2)
    is_white = 1.7 * squares.sum() < steps < 3.2 * squares.sum()
    return bool(np.mean(squares**2) < 5 * squares.mean() ** 2), bool(is_white)
