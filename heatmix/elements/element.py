"""The Hermite family, and its Lagrange counterpart, as custom Basix elements in any dimension."""

import atexit
import itertools
from functools import cache
from math import factorial, prod

import basix
import numpy as np

from heatmix.elements.family import Family

CELLS = {1: basix.CellType.interval, 2: basix.CellType.quadrilateral, 3: basix.CellType.hexahedron}


@cache
def functionals(family: Family) -> tuple[tuple[float, int], ...]:
    """(point, order of derivative) for each unknown of the cell [0, 1], from left to right."""
    if family.kind == "hermite":
        return tuple((end, order) for end in (0.0, 1.0) for order in range(family.shared))
    lobatto = basix.create_lattice(CELLS[1], family.degree, basix.LatticeType.gll, True)
    return tuple((float(point), 0) for point in np.sort(lobatto[:, 0]))


@cache
def tensor_element(families: tuple[Family, ...]) -> basix.finite_element.FiniteElement:
    """The product of one family for each axis. The unknown of the last axis varies fastest.

    An unknown is a Taylor coefficient on the reference cell, and belongs to that cell alone.
    `Basis` joins the cells, since on a graded grid that takes a scaling which a dofmap cannot hold.
    """
    dimension, degrees = len(families), [family.degree for family in families]
    cell, top = CELLS[dimension], max(degrees)
    unknowns = [np.transpose(u) for u in itertools.product(*map(functionals, families))]
    points, at = np.unique([x for x, _ in unknowns], axis=0, return_inverse=True)
    orders = [tuple(int(n) for n in order) for _, order in unknowns]
    highest = max(map(sum, orders))
    derivatives = basix.index(*[0] * (dimension - 1), highest) + 1
    matrix = np.zeros((len(unknowns), 1, len(points), derivatives))
    for i, order in enumerate(orders):
        matrix[i, 0, at.ravel()[i], basix.index(*order)] = 1 / prod(map(factorial, order))
    entities = basix.topology(cell)
    x = [[np.zeros((0, dimension)) for _ in level] for level in entities]
    matrices = [[np.zeros((0, 1, 0, derivatives)) for _ in level] for level in entities]
    x[-1][0], matrices[-1][0] = np.ascontiguousarray(points), matrix
    spanned = (degrees >= np.indices((top + 1,) * dimension).reshape(dimension, -1).T).all(axis=1)
    return basix.create_custom_element(
        cell,
        (),
        np.eye(len(spanned))[spanned],
        x,
        matrices,
        highest,
        basix.MapType.identity,
        basix.SobolevSpace.L2,
        True,
        min(degrees),
        top,
        basix.PolysetType.standard,
    )


# Python may keep this module to its very end, and Basix would then report each element as leaked.
atexit.register(tensor_element.cache_clear)
