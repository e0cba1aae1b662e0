"""Every choice that fixes one discrete problem."""

from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import TYPE_CHECKING

from heatmix.arrays import Array
from heatmix.elements.basis import Basis
from heatmix.elements.family import Family
from heatmix.formulations.formulation import Formulation
from heatmix.meshes.mesh import Mesh

if TYPE_CHECKING:  # it imports DOLFINx
    from heatmix.elements.simplices import Simplices


@dataclass(frozen=True, eq=False)
class Scheme:
    """A formulation with its spaces and its solver. A box has a `grid`, and otherwise a `mesh`."""

    formulation: Formulation
    solver: str
    degrees: tuple[int, ...]
    """Of φ, along each axis of space and then in time."""
    grid: tuple[Array, ...]
    mesh: Mesh | None
    times: Array
    r: float | None
    stepwise: bool = False
    """Whether Lagrange elements are discontinuous in time, as they are on a mesh or in 3D."""
    simplices: "Simplices | None" = None
    """The space-time mesh, unless its cells are products. Once it is refined, the grid, the mesh
    and the times are no more than a product that is as fine, for the check and the pictures."""

    @property
    def dimension(self) -> int:
        return len(self.degrees) - 1

    @property
    def reported_degree(self) -> int | list[int]:
        """One number if all axes have the same degree."""
        return self.degrees[0] if len(set(self.degrees)) == 1 else list(self.degrees)

    @cached_property
    def adjoint_bases(self) -> tuple[Basis, ...]:
        """The bases of φ: one for each axis of the grid, and one for time."""
        return self._bases(0)

    @cached_property
    def state_bases(self) -> tuple[Basis, ...]:
        return self._bases(1)

    @property
    def grid_unknowns(self) -> int:
        """How many unknowns φ and λ have along the grid and time, boundary ones included."""
        return sum(prod(b.size for b in bases) for bases in (self.adjoint_bases, self.state_bases))

    def _bases(self, which: int) -> tuple[Basis, ...]:
        """Those of φ if `which` is 0, and of λ if it is 1."""
        *families, in_time = (self.formulation.families(p)[which] for p in self.degrees)
        apart = self.stepwise or self.mesh is not None or self.dimension == 3
        if in_time.kind == "lagrange" and apart:
            in_time = Family("discontinuous", in_time.degree)
        space = (Basis(family, nodes) for family, nodes in zip(families, self.grid, strict=False))
        return (*space, Basis(in_time, self.times))

    def __str__(self) -> str:
        if self.simplices is not None:
            count = len(self.simplices.cells)
            return f"{self.formulation.name}, degree {self.reported_degree}, {count:,} simplices"
        cells = " × ".join(str(len(x) - 1) for x in self.grid)
        cells = f"{len(self.mesh.cells):,}" if self.mesh else cells
        text = f"{self.formulation.name}, degree {self.reported_degree}, {cells} cells"
        return f"{text}, {len(self.times) - 1} steps" + (f", r = {self.r:g}" if self.r else "")
