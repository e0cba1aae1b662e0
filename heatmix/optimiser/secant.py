"""The secant method for the ε at which a distance δ is met. The distance rises with ε."""

import numpy as np

LONGEST_STRIDE = np.log(300)

type Trials = list[tuple[float, float]]
"""Each is log ε, and the logarithm of its distance over δ."""


def has_levelled_off(trials: Trials) -> bool:
    """Whether four powers of ten in ε have gained next to nothing of what is still missing."""
    (x, miss), earlier = trials[-1], trials[:-1]
    before = [old for at, old in earlier if at > x + np.log(1e4)]
    return bool(before) and before[-1] - miss < miss / 20


def next_trial(trials: Trials) -> float:
    """The next log ε. The slope of the logarithms lies between 0 and 1."""
    (x, miss), slope = trials[-1], 0.5
    if len(trials) > 1 and x != trials[-2][0]:
        slope = (miss - trials[-2][1]) / (x - trials[-2][0])
        level = abs(x - trials[-2][0]) > 1 and abs(slope) < 0.01
        slope = slope if 0 < slope < 1.2 else 1e-9 if level else 0.5
    guess = x - float(np.clip(miss / slope, -LONGEST_STRIDE, LONGEST_STRIDE))
    # Only trials that miss clearly bracket the answer, since a change of grid moves the others.
    low = max((x for x, miss in trials if miss < -0.005), default=-np.inf)
    high = min((x for x, miss in trials if miss > 0.005), default=np.inf)
    return guess if low < guess < high or not np.isfinite(low + high) else (low + high) / 2
