"""What the input decks of Abaqus and Nastran share: included files, and local coordinates."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from heatmix.arrays import Array
from heatmix.errors import InputError

_MAX_INCLUDES = 16


def included_file(name: str, parents: Sequence[Path]) -> Path:
    """The file that the last of `parents` includes: beside the main deck, or else beside it."""
    if len(parents) > _MAX_INCLUDES:
        raise InputError(f"{parents[-1].name} includes itself; remove that line")
    for parent in (parents[0], parents[-1]):
        if (path := parent.parent / name.replace("\\", "/")).is_file():
            return path
    raise InputError(f"it includes {name}, which is not there; keep the files together")


def deck_text(path: Path) -> str:
    return path.read_text("utf-8-sig", errors="replace")


class CoordinateSystem(NamedTuple):
    """Rectangular ("R"), cylindrical ("C": r, θ, z) or spherical ("S": r, θ from z, φ)."""

    kind: str = "R"
    origin: Array = np.zeros(3)
    axes: Array = np.eye(3)
    """The local x, y and z, as rows."""

    def to_global(self, local: Array) -> Array:
        """Points shaped (..., 3), whose angles are in degrees."""
        r, second, third = np.moveaxis(local, -1, 0)
        theta, phi = np.radians([second, third])
        if self.kind == "C":
            local = np.stack([r * np.cos(theta), r * np.sin(theta), third], axis=-1)
        elif self.kind == "S":
            across = r * np.sin(theta)
            local = np.stack([across * np.cos(phi), across * np.sin(phi), r * np.cos(theta)], -1)
        return np.asarray(self.origin + local @ self.axes)


def orthonormal(first: Array, in_plane: Array) -> Array:
    """Right-handed axes as rows: along `first`, toward `in_plane`, and normal to both."""
    if not (normal := np.cross(first, in_plane)).any():
        raise InputError("the points that define a coordinate system lie on one line; move one")
    axes = np.array([first, np.cross(normal, first), normal])
    return np.asarray(axes / np.linalg.norm(axes, axis=1, keepdims=True))
