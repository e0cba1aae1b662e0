"""How a problem's first scheme is chosen and the next ones found, for each kind of cells."""

from collections.abc import Mapping
from typing import Protocol

from heatmix.adapt.attempt import Attempt
from heatmix.adapt.grid_refinement import GridRefinement
from heatmix.formulations import Formulation
from heatmix.formulations.scheme import Scheme
from heatmix.problem.problem import Problem


class Refinement(Protocol):
    """What the user set in [method] is kept in every scheme."""

    def first(
        self, formulation: Formulation, epsilon: float, options: Mapping[str, str | None]
    ) -> Scheme: ...

    def next(self, attempt: Attempt, tolerance: float, stalled: bool) -> Scheme:
        """A finer scheme, or CannotRefine. `stalled` says that the last one gained little."""


def refinement_of(problem: Problem) -> Refinement:
    # DOLFINx takes a second to import, so the two that need it are imported only when used.
    if problem.elements == "simplices":
        from heatmix.adapt.simplex_refinement import SimplexRefinement

        return SimplexRefinement(problem)
    if problem.mesh is not None:
        from heatmix.adapt.mesh_refinement import MeshRefinement

        return MeshRefinement(problem)
    return GridRefinement(problem)
