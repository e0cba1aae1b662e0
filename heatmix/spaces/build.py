"""The one place that tells a box from a mesh for the solvers."""

from heatmix.formulations.scheme import Scheme
from heatmix.model.model import Model
from heatmix.spaces.box_space import BoxSpace
from heatmix.spaces.space import Space


def is_sparse(model: Model, scheme: Scheme) -> bool:
    """Whether the space is on a mesh: the user's, or that of a box that has no modes."""
    if scheme.mesh is not None or scheme.formulation.strong:
        return scheme.mesh is not None
    if model.boundary.holds_part_of_a_face or model.nonlinear or model.starts_steady:
        return True
    return not model.equation.separates and len(set(scheme.degrees[:-1])) == 1


def space_of(model: Model, scheme: Scheme) -> Space:
    if not is_sparse(model, scheme):
        return BoxSpace(model, scheme.adjoint_bases[:-1])
    # DOLFINx takes a second to import, so it is imported only on the paths that use it.
    from heatmix.spaces.mesh_space import GridMeshSpace, MeshSpace

    if scheme.mesh is None:
        return GridMeshSpace(model, scheme.adjoint_bases[:-1])
    return MeshSpace(model, scheme.mesh, scheme.degrees[0])
