"""Which simplices to split, read from the jumps of the gradients of φ and λ between them."""

import basix
import numpy as np

from heatmix.arrays import Array
from heatmix.elements.mesh_basis import lagrange
from heatmix.elements.simplices import SimplexField, Simplices
from heatmix.expressions.expression import Expression
from heatmix.model.model import Model
from heatmix.solution.discrete import DiscreteSolution

# Kelly's constant turns a jump into the error of linear interpolation, as a share of h × jump.
_KELLY = 1 / 16


def simplex_errors(answer: DiscreteSolution) -> Array:
    """Each cell's share of the gap E, in the units of the cost.

    φ on q and λ(T)/√ε enter E where they are wrong. And the error of each pollutes the other
    everywhere, by the product of their errors in the energy, as it does the cost.
    """
    model, result = answer.model, answer.result
    assert isinstance(result.adjoint, SimplexField)
    assert isinstance(result.multiplier, SimplexField)
    mesh, degree = result.adjoint.space, result.adjoint.degree
    corners = mesh.points[mesh.cells]
    extents = np.ptp(corners, axis=1)
    volumes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / (2, 6)[model.dimension - 1]

    def at_centres(function: Expression) -> Array:
        *x, t = corners.mean(axis=1).T
        return np.broadcast_to(function(x, t, mesh.columns), t.shape)

    diffusion = np.stack([at_centres(r[i]) for i, r in enumerate(model.equation.diffusion)], 1)
    smooth = np.ones(mesh.neighbours.shape, bool)
    if model.diffusion_jumps:  # there the true gradients jump too
        smooth = np.isclose(diffusion[:, None], diffusion[mesh.neighbours], 0.1, 0).all(axis=2)
    phi, lam = (_squared_error(field, smooth) for field in (result.adjoint, result.multiplier))
    acts = _near_the_control(model, mesh)
    at_end = (corners[..., -1] >= model.horizon).sum(axis=1) > 1
    local = volumes * acts * at_centres(model.weight.inverse_square) * phi
    local += volumes / extents[:, -1] * at_end * lam / answer.epsilon
    rate = (diffusion * (2 * degree / extents[:, :-1]) ** 2).sum(axis=1)
    rate += at_centres(model.equation.capacity) * 2 * degree / extents[:, -1]
    pollution = volumes * rate * np.sqrt(phi * lam) / (result.cost or 1)
    return np.asarray(local / (np.sqrt(local.sum()) or 1) + pollution)


def _near_the_control(model: Model, mesh: Simplices) -> Array:
    """The ratio of the measure of q in each cell to the cell's volume, roughly."""
    corners = mesh.points[mesh.cells]
    *x, t = np.moveaxis(0.9 * corners + 0.1 * corners.mean(axis=1, keepdims=True), -1, 0)
    share = np.zeros(len(corners))
    for support in model.control_supports:
        if not support.on_wall:
            share += (support.indicator(x, t, mesh.columns[:, None]) + 0 * t).mean(axis=1)
            continue
        outer = mesh.mesh.boundary[:, 0]
        acts = model.domain.contains(support, list(mesh.mesh.facet_centres.T[:-1]), 0.0)
        share[outer[acts]] += 1 / np.ptp(corners[outer[acts], :, :-1], axis=1).mean(axis=1)
    return share


def _squared_error(field: SimplexField, smooth: Array) -> Array:
    """About the mean square of the field's error in each cell.

    The slope across each side is taken at the side's corners, from both cells that share it.
    """
    mesh, size = field.space, field.space.cells.shape[1]
    element = lagrange(mesh.shape, field.degree).basix_element
    slopes = element.tabulate(1, basix.geometry(element.cell_type))[1:, :, :, 0]
    in_reference = np.einsum("avf,cf->cva", slopes, field.coefficients[field.dofmap])
    gradients = in_reference @ mesh.gradients[:, 1:]
    sums, counts = np.zeros((2, len(mesh.cells)))
    for side in range(size):
        others, normal = mesh.neighbours[:, side], mesh.gradients[:, side] * mesh.units
        across = normal / (normal**2).sum(axis=1, keepdims=True) * mesh.units
        kept = np.delete(np.arange(size), side)
        theirs = (mesh.cells[others, None, :] == mesh.cells[:, kept, None]).argmax(axis=2)
        jumps = (gradients[:, kept] - gradients[others[:, None], theirs]) @ across[..., None]
        counted = smooth[:, side] & (others != np.arange(len(others)))
        sums += counted * (jumps**2).mean(axis=(1, 2))
        counts += counted
    return np.asarray(sums / np.maximum(counts, 1) * (_KELLY / field.degree**2) ** 2)
