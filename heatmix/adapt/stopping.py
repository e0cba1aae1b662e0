"""When to stop refining although the tolerance is not met."""

import numpy as np

from heatmix.runtime.memory import budget

ROUNDING = 1e-11
"""Relative errors near this size are noise."""

_CHEAP = 2e7  # bytes; rounds of this size take a tenth of a second
_MOST_ROUNDS = 25  # the other tests of `require_progress` end a search long before


class CannotRefine(Exception):
    """Refinement ends here. The text tells the user why."""

    def __init__(
        self, reason: str = "the [method] keys that are set leave nothing to refine"
    ) -> None:
        super().__init__(reason)


def require_progress(
    history: list[tuple[float, float]], tolerance: float, noise: float, steps_alone: bool = False
) -> None:
    """Raise CannotRefine if more rounds would be in vain, given the (error, bytes) of those so far.

    `noise` is how low rounding lets the error go. If `steps_alone` are refined, no finer grid
    brings new features to light, so an error that grows twice running is rounding.
    """
    errors, sizes = np.transpose(history)
    now = errors.min()
    if noise > 0.03 or now < 30 * noise:
        raise CannotRefine(
            "rounding hides any further gain"
            + (", at this epsilon and this size of the free state" if noise > 1e-15 else "")
        )
    if steps_alone and len(errors) > 3 and errors[-2:].min() > now:
        raise CannotRefine("the error grows with more steps, as rounding makes it do")
    # Cheap rounds get more tries, and so do those before convergence has set in.
    patience = 3 if now < 0.3 and sizes[-1] > _CHEAP else 5
    if now < 1e3 * ROUNDING:
        patience = 2
    if len(history) <= patience:
        return
    if now > 0.7 * (earlier := errors[:-patience].min()):
        cause = "rounding" if now < 1e-6 else "rounding, or data that are too rough"
        raise CannotRefine(f"refining no longer helps, because of {cause}")
    order = np.log(earlier / now) / max(np.log(sizes[-1] / sizes[-1 - patience]), 1e-3)
    if now < 0.3 and np.log(now / tolerance) / order > np.log(100 * budget() / sizes[-1]):
        raise CannotRefine(
            "at the rate of convergence seen, the grid that it needs would not fit in memory"
        )
    if len(history) >= _MOST_ROUNDS:
        raise CannotRefine(f"{_MOST_ROUNDS} refinements were not enough")
