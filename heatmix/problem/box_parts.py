"""Parts of the boundary of a box, as an indicator function on each face that they meet.

A face is known by its place in FACES, which is 2 × its axis, plus 1 at the upper end.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from heatmix.errors import InputError
from heatmix.expressions.calculus import restricted
from heatmix.expressions.expression import ONE, SPACE, ZERO, Expression, apply, combine, variable
from heatmix.expressions.interfaces import find_interfaces
from heatmix.expressions.sampling import FACES, Bounds, evaluate, lattice, scattered
from heatmix.model.samples import between, feature_points
from heatmix.model.support import Support

# The share of a side up to which a strip along an edge is a sliver: what "y > 0.95" leaves.
_SLIVER = 0.051


@dataclass(frozen=True, eq=False)
class BoxPart:
    bounds: Bounds
    faces: Mapping[int, Expression]
    """The indicator on each face that it meets. ONE is all of the face."""

    def __bool__(self) -> bool:
        return bool(self.faces)

    def __and__(self, other: Self) -> Self:
        return self._with({f: _both(a, other._on(f)) for f, a in self.faces.items()})

    def __or__(self, other: Self) -> Self:
        faces = {**self.faces, **other.faces}
        return self._with({f: _either(self._on(f), other._on(f)) for f in faces})

    def __sub__(self, other: Self) -> Self:
        return self._with({f: _both(a, apply("not", other._on(f))) for f, a in self.faces.items()})

    def named(self, name: str) -> Self:
        faces = FACES[: 2 * len(self.bounds.limits) - 2]
        if name not in faces:
            raise InputError(f"the box has no face {name!r}; its faces are {', '.join(faces)}")
        return replace(self, faces={faces.index(name): ONE})

    def picked(self, condition: Expression) -> Self:
        """Where it holds, but for slivers that spill over an edge from a face that it picks."""
        found = self & self._with({f: restricted(condition, *self._plane(f)) for f in self.faces})
        kept = dict(found.faces)
        for face in found.faces:
            for other, beside in found.faces.items():
                if other // 2 != face // 2 and self._reaches_in(beside, face):
                    kept[face] = self._without_sliver(kept[face], other)
        return self._with(kept)

    def supports(self, held: bool) -> tuple[Support, ...]:
        for face, indicator in self.faces.items():
            if held and indicator is not ONE and find_interfaces(indicator, self.bounds).curved:
                raise InputError(
                    f"the part of {FACES[face]} that is held at a temperature has an edge that is "
                    "not parallel to an axis; give the body as a mesh with that edge in it"
                )
        return tuple(Support(self.faces[f], *self._plane(f), held) for f in sorted(self.faces))

    def describe(self) -> str:
        names = (FACES[f] if a is ONE else f"a part of {FACES[f]}" for f, a in self.faces.items())
        return ", ".join(names)

    def _on(self, face: int) -> Expression:
        return self.faces.get(face, ZERO)

    def _with(self, faces: Mapping[int, Expression]) -> Self:
        simple = {face: _simplified(faces[face], self.bounds) for face in sorted(faces)}
        return replace(self, faces={face: a for face, a in simple.items() if not a.is_zero})

    def _plane(self, face: int, depth: float = 0.0) -> tuple[int, float]:
        """The axis across a face, and the position on it at a share of the box from the face."""
        axis, end = divmod(face, 2)
        here, opposite = self.bounds.limits[axis][end], self.bounds.limits[axis][1 - end]
        return axis, here + depth * (opposite - here)

    def _far_from(self, face: int) -> Expression:
        axis, position = self._plane(face, _SLIVER)
        return apply("<" if face % 2 else ">", variable(SPACE[axis]), position)

    def _reaches_in(self, indicator: Expression, face: int) -> bool:
        """Whether a part of some face is more than a sliver along its edge with this one."""
        return not _simplified(_both(indicator, self._far_from(face)), self.bounds).is_zero

    def _without_sliver(self, indicator: Expression, face: int) -> Expression:
        at_edge, deeper = (
            _simplified(restricted(indicator, *self._plane(face, depth)), self.bounds)
            for depth in (0.0, _SLIVER)
        )
        if at_edge.is_zero or deeper is ONE:
            return indicator
        if find_interfaces(indicator, self.bounds).curved:
            # The tip of a slanted part that reaches further in is no sliver.
            return _both(indicator, self._far_from(face)) if deeper.is_zero else indicator
        stays = combine("or", [self._far_from(face), deeper, apply("not", at_edge)])
        return _simplified(_both(indicator, stays), self.bounds)


def _both(a: Expression, b: Expression) -> Expression:
    if a.is_zero or b.is_zero:
        return ZERO
    if a.constant or b.constant:
        return b if a.constant else a
    return apply("and", a, b)


def _either(a: Expression, b: Expression) -> Expression:
    if a.constant or b.constant:
        return ONE
    if a.is_zero or b.is_zero:
        return b if a.is_zero else a
    return apply("or", a, b)


def _simplified(indicator: Expression, bounds: Bounds) -> Expression:
    """ZERO, ONE, a union of closed rectangles, or itself if it has other edges."""
    if indicator.constant is not None:
        return ONE if indicator.constant else ZERO
    interfaces = find_interfaces(indicator, bounds)
    edges = [np.union1d(bounds[name], interfaces.planes[name]) for name in bounds.names]
    if interfaces.curved:
        points = np.hstack([scattered(bounds, 4096), feature_points(indicator, bounds)])
    else:
        points = lattice(list(map(between, edges)))
    inside = evaluate(indicator, points) != 0
    if inside.all() or not inside.any():
        return ONE if inside.all() else ZERO
    if interfaces.curved:
        return indicator
    rectangles = []
    for cell in np.argwhere(inside.reshape([len(e) - 1 for e in edges])):
        sides = []
        for x, lines, i in zip(map(variable, bounds.names), edges, cell, strict=True):
            if i > 0:
                sides.append(apply("<=", lines[i], x))
            if i < len(lines) - 2:
                sides.append(apply("<=", x, lines[i + 1]))
        rectangles.append(combine("and", sides))
    return combine("or", rectangles)
