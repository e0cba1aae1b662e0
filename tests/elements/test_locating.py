"""Points in curved cells, against the maps that made the cells."""

from itertools import permutations

import basix
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import on_mesh

from heatmix.elements.mesh_basis import MeshBasis, lagrange, locate
from heatmix.elements.meshing import grid_mesh, refined
from heatmix.expressions.sampling import lattice
from heatmix.meshes.mesh import Mesh


def nodes_of(shape, order):
    variant = basix.LagrangeVariant.equispaced
    return basix.create_element(basix.ElementFamily.P, basix.CellType[shape], order, variant).points


def ball(dimension, cells, order):
    """A grid of the cube, blown up to a ball. The Jacobian all but vanishes at its edges."""
    shape = ("quadrilateral", "hexahedron")[dimension - 2]
    x = lattice([np.arange(cells)] * dimension).T[:, None] + nodes_of(shape, order)
    x = (2 * x / cells - 1).reshape(-1, dimension)
    x, numbers = np.unique(x.round(12) + 0.0, axis=0, return_inverse=True)
    a, b = np.roll(x, 1, axis=1) ** 2, np.roll(x, 2, axis=1) ** 2 * (dimension == 3)
    x = x * np.sqrt(1 - a / 2 - b / 2 + a * b / 3)
    return Mesh("ball", shape, x, numbers.reshape(cells**dimension, -1), "basix")


@pytest.mark.parametrize(
    ("dimension", "cells", "order"), [(2, 1, 2), (2, 5, 3), (3, 1, 2), (3, 2, 3), (3, 4, 2)]
)
def test_every_point_of_a_ball_is_found_and_none_beyond(dimension, cells, order):
    mesh = ball(dimension, cells, order)
    reference = lattice([np.array([0, 0.03, 0.4, 1])] * dimension).T
    within = mesh.maps.position(np.arange(len(mesh.cells))[:, None], reference[None])
    x = np.concatenate([mesh.points, within.reshape(-1, dimension)])
    found_in, at, found = locate(mesh, x)
    assert found.all()
    assert mesh.maps.position(found_in, at) == pytest.approx(x, abs=1e-8)
    wall = mesh.points[np.linalg.norm(mesh.points, axis=1) > 0.999]
    assert not locate(mesh, 1.02 * wall)[2].any()


@settings(max_examples=20)
@given(st.sampled_from(["triangle", "quadrilateral", "tetrahedron", "hexahedron"]), st.integers(0))
def test_basis_of_a_curved_cell_has_the_gradient_of_a_linear_function(shape, seed):
    random, nodes = np.random.default_rng(seed), nodes_of(shape, 2)
    points = 3 * nodes + random.uniform(-0.1, 0.1, nodes.shape)
    cell, slope = np.arange(len(nodes))[None], random.normal(size=nodes.shape[1])
    basis = MeshBasis(Mesh("cell", shape, points, cell, "basix"), 2, cell)
    assert lagrange(shape, 2).basix_element.points == pytest.approx(nodes)
    for axis, expected in enumerate(slope):
        numbers, values = basis.local(basis.find(points), axis)
        assert ((points @ slope)[numbers] * values).sum(axis=1) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("name", ["interval", "square-4.1.msh", "plate", "block", "cube"])
def test_each_refined_cell_lies_in_its_parent(name):
    axes = {"interval": 1, "plate": 2, "block": 3}.get(name)
    if name == "cube":
        corners = lattice([np.array([0.0, 1])] * 3).T
        cells = np.array([[0, a, a + b, 7] for a, b in permutations((1, 2, 4), 2)])
        mesh = Mesh(name, "tetrahedron", corners, cells, "basix")
    else:
        mesh = grid_mesh([np.linspace(0, 1, 5)] * axes) if axes else on_mesh(name).mesh
    once, _ = refined(mesh, np.array([1, 3]))
    twice, parents = refined(once, np.array([0, 2]))
    centres = twice.points[twice.cells].mean(axis=1)
    assert len(twice.cells) > len(once.cells) > len(mesh.cells)
    assert np.array_equal(parents, locate(once, centres)[0])
    assert np.array_equal(twice.parents, locate(mesh, centres)[0])
