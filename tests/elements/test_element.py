import numpy as np
import pytest
import skfem
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import eigh
from skfem.helpers import dd, ddot
from support import gauss, square

from heatmix.elements.basis import Basis
from heatmix.elements.element import tensor_element
from heatmix.elements.family import Family
from heatmix.expressions.expression import ONE
from heatmix.problem.problem import model_of
from heatmix.solvers.paper.cylinder.assembly import assemble_matrix
from heatmix.solvers.paper.cylinder.mesh import Cylinder, DofMap
from heatmix.spaces.quadrature.gauss import Gauss
from heatmix.spaces.quadrature.grid_rule import GridRule
from heatmix.spaces.space import START

graded = st.lists(st.floats(0.05, 1), min_size=2, max_size=5).map(lambda w: np.cumsum([0, *w]))
degrees = st.sampled_from([3, 5, 7, 9])


@given(graded, degrees)
def test_hermite_space_has_its_derivatives_continuous_on_a_graded_grid(nodes, degree):
    basis = Basis(Family("hermite", degree), nodes)
    for order in range((degree + 1) // 2):
        left, right = (basis.table(nodes[1:-1] + side, order) for side in (-1e-14, 1e-14))
        assert np.abs(left - right).max() < 1e-7 * np.abs(right).max()


@given(graded, degrees)
def test_hermite_space_reproduces_polynomials_of_its_degree(nodes, degree):
    x, _ = gauss(nodes, degree + 2)
    table, power = Basis(Family("hermite", degree), nodes).table(x), (x / nodes[-1]) ** degree
    assert table @ np.linalg.lstsq(table, power)[0] == pytest.approx(power, abs=1e-9)


@pytest.mark.parametrize("degrees", [(3, 3), (9, 5), (3, 5, 3)])
def test_element_of_any_dimension_is_the_product_of_those_of_its_axes(degrees):
    families = tuple(Family("hermite", p) for p in degrees)
    point, product = np.array([[0.3, 0.8, 0.55][: len(degrees)]]), np.ones(1)
    for axis, family in enumerate(families):
        product = np.kron(product, tensor_element((family,)).tabulate(0, point[:, [axis]]).ravel())
    assert tensor_element(families).tabulate(0, point).ravel() == pytest.approx(product, abs=1e-9)


def test_assembled_plate_has_the_eigenvalues_of_scikit_fems_element():
    nodes = np.array([0, 0.1, 0.45, 1]), np.array([0, 0.3, 0.5])
    theirs = skfem.Basis(skfem.MeshQuad.init_tensor(*nodes), skfem.ElementQuadBFS(), intorder=8)
    forms = (lambda u, v, _: ddot(dd(u), dd(v))), (lambda u, v, _: u * v)
    expected = eigh(*(skfem.BilinearForm(f).assemble(theirs).toarray() for f in forms))[0]

    cylinder, bases = Cylinder(nodes), [Basis(Family("hermite", 3), x) for x in nodes]
    space = DofMap(cylinder, bases)
    u, v = ufl.TrialFunction(space.space), ufl.TestFunction(space.space)
    dx = cylinder.measure([Gauss(x, 4) for x in nodes]).dx
    integrands = ufl.inner(ufl.grad(ufl.grad(u)), ufl.grad(ufl.grad(v))), u * v
    found = eigh(*(assemble_matrix(f * dx, cylinder, space, space)[:, :] for f in integrands))[0]
    assert found[3:] == pytest.approx(expected[3:], rel=1e-7)


@settings(max_examples=10)
@given(st.floats(0.3, 0.7), st.floats(0.3, 0.7), st.floats(0.002, 0.28))
def test_cut_cells_give_the_moments_of_a_disk(a, b, radius):
    model = model_of(square(region=f"(x - {a})^2 + (y - {b})^2 < {radius}^2"))
    axis = Gauss(np.linspace(0, 1, 4), 7)
    rule = GridRule(model.domain, (axis, axis))
    (weights,) = rule.weights * rule.fit(ONE, model.control_supports[0].indicator, START)
    assert weights.sum() == pytest.approx(np.pi * radius**2, rel=2e-6)
    second = weights.sum(axis=1) @ (axis.points - a) ** 2
    assert second == pytest.approx(np.pi * radius**4 / 4, rel=2e-5)
