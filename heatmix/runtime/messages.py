"""What heatmix tells its user on the way: progress and warnings."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from heatmix.errors import HeatmixWarning
from heatmix.runtime.ranks import is_root


def progress(message: str) -> None:
    """Log a line once, as INFO to the logger "heatmix"."""
    if is_root():
        logging.getLogger("heatmix").info(message)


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
