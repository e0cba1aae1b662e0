"""The errors that heatmix raises, and its one warning."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class HeatmixError(Exception):
    """The base of every error that heatmix raises on purpose."""


class InputError(HeatmixError, ValueError):
    """The request is wrong or cannot be met. The message names the key, the value and the mend."""

    names_its_key = False
    """Whether the message starts with the key already, so that no other is put in front."""


class TooLargeError(InputError):
    """The problem would not fit in this machine's memory."""


class SolverError(HeatmixError, RuntimeError):
    """A factorisation or an iteration failed."""


class InstallationError(HeatmixError, ImportError):
    """DOLFINx, PETSc or MPI is missing, doubled, or of a kind that heatmix cannot run on."""


class HeatmixWarning(UserWarning):
    """The answer needs a caveat, such as a tolerance that was missed."""


@contextmanager
def in_file(name: object) -> Iterator[None]:
    """Put the name of a file in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def suggestion(word: str, known: Iterable[str]) -> str:
    """Propose the nearest of the known words, or else list them."""
    by_lower = {name.lower(): name for name in known}
    if near := difflib.get_close_matches(word.lower(), by_lower, n=1):
        return f"did you mean {by_lower[near[0]]}?"
    return "choose from " + ", ".join(by_lower.values())
