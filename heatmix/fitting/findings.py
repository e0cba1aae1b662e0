"""What a user has to know beside a fit's values: what is not seen, and what does not fit."""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np
from scipy import fft, special

from heatmix.arrays import Array
from heatmix.fitting.estimate import Estimate
from heatmix.solution.digits import with_error

_FALSE_ALARMS = 1e-3  # how often white noise fails one of the two tests of the residuals
_LENIENCE = 1.1  # a stated noise is seldom known better
_TANGLED = 0.99  # a correlation
_WRONG = "Something is missing from the model, or else other guesses lead to a better fit"


def unseen(estimate: Estimate) -> Iterator[str]:
    """Parameters that have no standard error, or a poor one."""
    unknowns, errors, values = estimate.at.misfit.unknowns, estimate.errors, estimate.values
    names, is_felt = np.array(unknowns.names), estimate.at.slopes.any(axis=0)
    if not is_felt.all():
        yield (
            f"the readings do not depend on {_listed(names[~is_felt])} near these values, so they "
            "tell nothing of that; check the guesses, or take it out of measurements.find"
        )
    if (is_tangled := is_felt & ~estimate.is_seen).any():
        rivals = ["the other unknowns"] if estimate.at.misfit.plan else []
        seen = [f"{f} = {with_error(*pair)}" for f, *pair in estimate.combinations(unknowns.names)]
        given = f" Near them, only {_listed(seen)} can be told." if seen else ""
        yield (
            f"the readings cannot tell {_listed([*names[is_tangled], *rivals])} apart, so the "
            f"values are arbitrary and have no standard errors.{given} Fix one by taking it out "
            "of measurements.find, or measure more"
        )
    is_poor = errors > np.abs(values) / 10
    for i, j in combinations(np.flatnonzero(is_poor), 2):
        if abs(correlation := estimate.correlation[i, j]) > _TANGLED:
            yield (
                f"the readings hardly tell {names[i]} and {names[j]} apart: their correlation is "
                f"{correlation:.4f}, so neither value means much without the other"
            )
    is_loose = (errors > np.maximum(np.abs(values), unknowns.sizes)) & (unknowns.guesses != 0)
    if is_loose.any():
        yield (
            f"the readings say next to nothing of {_listed(names[is_loose])}: the standard error "
            "is above both the value and the guess, and only a rough guide then"
        )
    if estimate.noise is None:
        yield "no reading is left over to tell the noise, so there are no standard errors; give it"


def _listed(words: Sequence[str] | Array) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def not_noise(estimate: Estimate, accuracy: float) -> Iterator[str]:
    """Tests of the residuals' size and course. Below `accuracy`, they may be the simulation's."""
    readings = estimate.at.misfit.unknowns.readings
    spare = estimate.spare
    scatter = estimate.scatter
    if spare < 1 or scatter <= accuracy:
        return
    table = np.ma.masked_invalid(readings.values)
    # Noise is white again once the modes that were eliminated have their share of it.
    modes = estimate.at.misfit.modes
    filling = np.random.default_rng(0).normal(0, scatter, len(modes)) @ modes
    table[~table.mask] = estimate.at.residuals + filling
    stated = readings.noise or np.inf
    if scatter > stated * max(_LENIENCE, (special.chdtri(spare, _FALSE_ALARMS) / spare) ** 0.5):
        worst = int((table**2).mean(axis=0).argmax())
        yield (
            f"the residuals are not the stated noise: they are {scatter / stated:.3g} times as "
            f"large, and most so at {readings.names[worst]}. {_WRONG}, unless the noise is "
            "higher. The standard errors are too small in either case"
        )
    chances = [_chance_of_drift(column.compressed()) for column in table.T]
    if drifting := [
        n for n, p in zip(readings.names, chances, strict=True) if p * len(chances) < _FALSE_ALARMS
    ]:
        yield (
            f"the residuals are not noise: at {_listed(drifting)} they are correlated "
            f"in time. {_WRONG}, unless the logger smooths its readings. The standard errors are "
            "too small in either case"
        )


def _chance_of_drift(residuals: Array) -> float:
    """That of white noise having so much of its power in the slowest 1, 4, 16 ... cosines."""
    if len(residuals) < 8 or not residuals.any():
        return 1.0
    powers, slow = fft.dct(residuals, norm="ortho") ** 2, 4 ** np.arange(12)
    slow = slow[slow <= len(powers) / 2]
    rests = 1 - np.cumsum(powers)[slow - 1] / powers.sum()
    return float(
        len(slow) * special.betainc((len(powers) - slow) / 2, slow / 2, rests.clip(0)).min()
    )
