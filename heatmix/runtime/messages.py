"""What heatmix tells its user on the way: progress and warnings."""

import logging
import time
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from heatmix.errors import HeatmixWarning
from heatmix.runtime.ranks import is_root

_SILENCE = 5.0  # seconds, after which a user may think that the run has hung


def progress(message: str) -> None:
    """Log a line once, as INFO to the logger "heatmix"."""
    if is_root():
        logging.getLogger("heatmix").info(message)


class Heartbeat:
    """Tells of a piece of work every few seconds, so that short work stays silent."""

    def __init__(self, name: str) -> None:
        self._name = name
        self.start = self._last = time.monotonic()

    def __call__(self, state: str) -> None:
        if time.monotonic() >= self._last + _SILENCE:
            self._last = time.monotonic()
            progress(f"  {self._name}: {state}")


def counted[T](steps: Iterable[T], total: int, name: str) -> Iterator[T]:
    """Yield the steps, and tell how many are left and how long they may take."""
    heartbeat = Heartbeat(name)
    for done, step in enumerate(steps, 1):
        yield step
        if done < total:
            left = (time.monotonic() - heartbeat.start) * (total - done) / done
            heartbeat(f"{done} of {total} steps, {left:.0f} s left at this rate")


@contextmanager
def held_back() -> Iterator[list[str]]:
    """Yield a list that takes the text of each HeatmixWarning, whatever the user's filters say.

    The caller is to warn of them afterward. Other warnings are shown as ever.
    """
    notes: list[str] = []
    show = warnings.showwarning

    def sort(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if not issubclass(category, HeatmixWarning):
            show(message, category, *where, **more)
        elif str(message) not in notes:
            notes.append(str(message))

    with warnings.catch_warnings(action="always", category=HeatmixWarning):
        warnings.showwarning = sort
        yield notes
