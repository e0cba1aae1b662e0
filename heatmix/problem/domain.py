"""The section [domain]."""

from dataclasses import dataclass

from heatmix.expressions.bounds import FACES, Bounds
from heatmix.meshes.mesh import Mesh
from heatmix.problem import normalise
from heatmix.problem.sections import Shapers
from heatmix.problem.tables import is_si
from heatmix.problem.values import Keys

SHAPERS: Shapers = {"box": normalise.box, "mesh": normalise.mesh, "horizon": normalise.above_zero}


@dataclass(frozen=True)
class Domain:
    bounds: Bounds
    mesh: Mesh | None
    is_si: bool = False

    @property
    def dimension(self) -> int:
        return len(self.bounds.limits) - 1

    @property
    def horizon(self) -> float:
        return self.bounds["t"][1]

    @property
    def faces(self) -> tuple[str, ...]:
        """The names of a box's faces. A mesh has none."""
        return FACES[: 2 * self.dimension] if self.mesh is None else ()


def translate(keys: Keys) -> Domain:
    space = keys["box"] or tuple((float(x.min()), float(x.max())) for x in keys["mesh"].points.T)
    return Domain(Bounds((*space, (0.0, keys["horizon"]))), keys["mesh"], is_si(keys))
