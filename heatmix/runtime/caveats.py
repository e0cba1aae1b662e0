"""Gather heatmix's warnings, so that a result can carry them."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from heatmix.errors import HeatmixWarning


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
