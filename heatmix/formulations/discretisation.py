"""Every choice that fixes one discrete problem."""

from dataclasses import dataclass
from functools import cached_property
from math import prod

from heatmix.arrays import Array
from heatmix.elements.basis import Basis
from heatmix.elements.family import Family
from heatmix.meshes.mesh import Mesh
from heatmix.spaces.quadrature.gauss import Gauss


@dataclass(frozen=True, eq=False)
class Discretisation:
    """A formulation with its spaces and its solver. A box has a `grid`, and otherwise a `mesh`."""

    formulation: str
    solver: str
    degrees: tuple[int, ...]
    """Of φ, along each axis of space and then in time."""
    grid: tuple[Array, ...]
    mesh: Mesh | None
    times: Array
    r: float | None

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
        """The bases of λ. In I and III it is the Hermite member below φ: a richer one locks."""
        return self.adjoint_bases if self.formulation == "II" else self._bases(2)

    @property
    def grid_unknowns(self) -> int:
        """How many unknowns φ and λ have along the grid and time, boundary ones included."""
        return sum(prod(b.size for b in bases) for bases in (self.adjoint_bases, self.state_bases))

    @cached_property
    def equation_rules(self) -> tuple[Gauss, ...]:
        """The rules for the terms in L*φ. Time has more points, for the root of s in III."""
        *space, time = self.adjoint_bases
        return (*(Gauss(b.nodes, b.degree + 2) for b in space), Gauss(time.nodes, time.degree + 4))

    def _bases(self, drop: int) -> tuple[Basis, ...]:
        if self.formulation != "II":
            families = [Family("hermite", p - drop) for p in self.degrees]
        else:
            families = [Family("lagrange", p) for p in self.degrees]
            if self.mesh is not None or self.dimension == 3:
                # With no cylinder to agree with, time is discontinuous, so the heat operator is
                # solved step by step, and equal steps share their factorisations.
                families[-1] = Family("discontinuous", self.degrees[-1])
        space = (Basis(family, nodes) for family, nodes in zip(families, self.grid, strict=False))
        return (*space, Basis(families[-1], self.times))
