"""The errors that heatmix raises, and its one warning."""


class HeatmixError(Exception):
    """The base of every error that heatmix raises on purpose."""


class InputError(HeatmixError, ValueError):
    """The request is wrong or cannot be met. The message names the key, the value and the mend."""


class TooLargeError(InputError):
    """The problem would not fit in this machine's memory."""


class SolverError(HeatmixError, RuntimeError):
    """A factorisation or an iteration failed."""


class HeatmixWarning(UserWarning):
    """The answer needs a caveat, such as a tolerance that was missed."""
