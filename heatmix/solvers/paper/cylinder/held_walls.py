"""The held walls in formulation II, where φ is zero and λ is given."""

from collections.abc import Iterable, Sequence

import numpy as np
import ufl

from heatmix.arrays import Array
from heatmix.elements.basis import Basis
from heatmix.elements.contraction import along, spread
from heatmix.expressions.expression import ONE
from heatmix.formulations.scheme import Scheme
from heatmix.model.model import Model
from heatmix.model.support import Support
from heatmix.runtime.factorisation import Factorisation
from heatmix.runtime.fenics import compile_form, dolfinx
from heatmix.solvers.paper.cylinder.assembly import assemble_matrix
from heatmix.solvers.paper.cylinder.mesh import Cylinder, DofMap
from heatmix.solvers.paper.cylinder.terms import fitted
from heatmix.spaces.build import is_sparse
from heatmix.spaces.quadrature.gauss import product_rule


def on_faces(supports: Iterable[Support], bases: Sequence[Basis]) -> Array:
    """Which products of Lagrange functions live on a facet whose middle is in one of the supports.

    The last basis is that of time, along which the result has length 1.
    """
    *space, _ = bases
    found = np.zeros([basis.size for basis in space], bool)
    for support in supports:
        middles, touching = [], []
        for axis, basis in enumerate(space):
            if axis == support.normal:
                middles.append(np.array([support.position]))
                touching.append(np.abs(basis.table(middles[-1]).T) > 0.5)
            else:
                middles.append(basis.nodes[:-1] + basis.widths / 2)
                touching.append(np.zeros((basis.size, basis.cells), bool))
                touching[-1][basis.dofmap.T, np.arange(basis.cells)] = True
        inside = support.indicator([spread(x, a, len(space)) for a, x in enumerate(middles)])
        inside = np.broadcast_to(inside, [len(x) for x in middles])
        for axis, matrix in enumerate(touching):
            inside = along(matrix.astype(float), inside, axis)
        found |= inside > 0
    return found[..., None]


def lifting(cylinder: Cylinder, model: Model, scheme: Scheme) -> tuple[DofMap, Array] | None:
    """The unknowns of λ on the held walls, and the L² projection of the temperatures on them."""
    bases, given = scheme.state_bases, [(s, g) for s, g in model.loads if s.held]
    if not given:
        return None
    allowed = on_faces(model.boundary.held_supports, bases)
    # As on the modes of a box, a face that is held at zero keeps its edges.
    if not is_sparse(model, scheme):
        allowed &= ~on_faces(set(model.boundary.held_supports) - {s for s, _ in given}, bases)
    unknowns, rules = DofMap(cylinder, bases, allowed=allowed), list(map(product_rule, bases))
    walls, temperatures = (
        cylinder.density(fitted(model.domain, parts, rules), rules)
        for parts in ([(s, ONE) for s in model.boundary.held_supports], given)
    )
    u, v = ufl.TrialFunction(unknowns.space), ufl.TestFunction(unknowns.space)
    mass = assemble_matrix(u * v * walls, cylinder, unknowns, unknowns)
    load = unknowns.collect(dolfinx.fem.assemble_vector(compile_form(v * temperatures)).array)
    return unknowns, Factorisation(mass, "the mass matrix of the walls", small=True)(load[None])[0]
