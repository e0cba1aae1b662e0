"""The terms of the equation, and the matrices that the sparse path makes of them."""

import numpy as np
import pytest
import ufl
from lattices import DIMENSION, lattice, through_file
from support import on_mesh

from heatmix.elements.mesh_dofs import MeshDofs
from heatmix.forms import heat
from heatmix.problem.problem import model_of
from heatmix.runtime.fenics import compile_form, dolfinx
from heatmix.spaces.mesh_space import MeshSpace
from heatmix.verify.mesh import MeshElements


def test_residual_of_a_manufactured_nonlinear_solution_is_zero():
    """y = 1 + t + x² at t = 0, with C = y, u = (2, 0), c = y, d = 3, h = 5 and an ambient of 4."""
    dofs = MeshDofs(model_of(on_mesh("square-4.1.msh")).domain.mesh, 1)
    x, w = ufl.SpatialCoordinate(dofs.dolfinx_mesh)[0], ufl.TestFunction(dofs.functions)
    y, outward = 1 + x**2, ufl.FacetNormal(dofs.dolfinx_mesh)[0]
    f = y + 4 * x * y - (2 + 6 * x**2) + 3 * y
    inflow = 2 * x * y * outward - 5 * (4 - y)
    terms = [
        heat.storage(y, 1, w) * ufl.dx,
        heat.advection(ufl.as_vector([2 * y, 0]), ufl.grad(y), w) * ufl.dx,
        heat.conduction(y, ufl.grad(y), ufl.grad(w)) * ufl.dx,
        heat.reaction(3, y, w) * ufl.dx,
        heat.source(f, w) * ufl.dx,
        heat.wall_transfer(5, 4, y, w) * ufl.ds,
        heat.wall_flux(inflow, w) * ufl.ds,
    ]
    assert np.abs(dolfinx.fem.assemble_vector(compile_form(sum(terms))).array).max() < 1e-13


PEAK = 0.01 * np.pi**0.5 * (0.61**2 + 0.01**2 / 2)
# h, and ∫h x² over the boundary of the unit interval, square and cube.
TRANSFERS = {
    "2 + x": (3, 3 + 2 * 11 / 12, 3 + 4 * 11 / 12),
    "where(x < 0.37, 6, 0)": (0, 4 * 0.37**3, 8 * 0.37**3),
    "1 + exp(-((x - 0.61)/0.01)^2)": (1, 5 / 3 + 2 * PEAK),
}


@pytest.mark.parametrize(
    ("kind", "transfer"),
    [(k, h) for k in DIMENSION for h in TRANSFERS if DIMENSION[k] < 3 or "exp" not in h],
)
def test_transfer_that_jumps_or_is_narrow_within_a_facet_has_its_integral(tmp_path, kind, transfer):
    mesh = through_file(tmp_path / "m.vtu", kind, *lattice(kind, 2))
    keys = {"mesh": mesh, "initial": 0, "region": "x < 0.5", "diffusion": 0.1}
    model = model_of(on_mesh("square-4.1.msh", walls={"rest": {"transfer": transfer}}, **keys))
    space = MeshSpace(model, mesh, 1)
    u = space.dofs.functions.tabulate_dof_coordinates()[None, :, 0]  # the function x
    expected = TRANSFERS[transfer][mesh.dimension - 1]
    slack = 1e-3 if kind == "tetra" and "where" in transfer else 1e-6  # the check's own rule
    for operator in (space.operator, MeshElements(model, mesh, 1).operator):
        assert np.vdot(u, operator.apply(u)) - 0.1 == pytest.approx(expected, rel=slack, abs=1e-12)
