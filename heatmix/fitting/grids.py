"""A scheme that is held while a fit runs, but whose nodes move with the jumps of the data.

A jump of the conductivity inside a cell, or of the heat inside a step, would spoil the state.
"""

from dataclasses import replace
from itertools import chain

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.nodes import merged
from heatmix.formulations.scheme import Scheme
from heatmix.model.model import Model


def following(scheme: Scheme, old: Model, new: Model, in_time: bool) -> Scheme:
    """The scheme of the old model, for the new one. A user's mesh stays as it is."""

    def moved(name: str, nodes: Array) -> Array:
        before, after = _planes(old, name), _planes(new, name)
        if len(before) != len(after):
            before, after = before[[0, -1]], after[[0, -1]]
        return nodes if np.array_equal(before, after) else np.interp(nodes, before, after)

    grid = tuple(map(moved, old.domain.axes, scheme.grid))
    return replace(scheme, grid=grid, times=moved("t", scheme.times) if in_time else scheme.times)


def _planes(model: Model, name: str) -> Array:
    planes = [model.domain.interfaces(f).planes[name] for f in chain(*model.functions.values())]
    return merged(np.array(model.domain.bounds[name]), np.concatenate(planes))
