"""The problems that are measured, with their exact cost and final norm from series."""

import itertools

import numpy as np
from scipy.spatial import Delaunay

import heatmix
from heatmix.meshes.mesh import Group, Mesh

EXACT = {
    "paper-1e-4": (4.9773461, 0.0323304671),
    "paper-1e-8": (11.6402576, 0.000327576838),
    "square-1e-4": (4.03347386, 0.0333077382),
    "square-1e-8": (17.3453189, 0.000938021189),
    "cube": (1.71216508, 0.0117335313),
    "disk": (11.4340296, 0.0855627247),
}


def keys(name):
    """The keys of a case on a box."""
    shape, _, epsilon = name.partition("-")
    d = {"paper": 1, "square": 2, "cube": 3}[shape]
    return {
        "box": [[0, 1]] * d,
        "horizon": 0.5,
        "diffusion": 0.1,
        "initial": "*".join(f"sin(pi*{x})" for x in "xyz"[:d]),
        "region": [[0.2, 0.6 if d == 3 else 0.5]] * d,
        "epsilon": float(epsilon or 1e-4),
    }


def problem(name, rings=10, **method):
    if name != "disk":
        return heatmix.Problem(**keys(name) | method)
    return heatmix.Problem(
        mesh=disk(rings),
        horizon=0.5,
        diffusion=0.1,
        initial="1 - x^2 - y^2",
        region={"group": "ring"},
        epsilon=1e-4,
        **method,
    )


def error(name, cost, final_norm):
    """The larger of the two relative errors."""
    return max(abs(a / b - 1) for a, b in zip((cost, final_norm), EXACT[name], strict=True))


def disk(rings):
    """The unit disk in about so many rings of quadratic triangles, with the ring 0.5 < r < 0.8."""
    parts = [(0, 0.5), (0.5, 0.8), (0.8, 1)]
    radii = np.concatenate(
        [np.linspace(a, b, max(round(rings * (b - a)), 1) + 1)[1:] for a, b in parts]
    )
    circles = [r * np.exp(2j * np.pi * np.arange(n := round(6.3 * r * rings)) / n) for r in radii]
    z = np.concatenate([[0], *circles])
    corners = Delaunay(np.column_stack([z.real, z.imag])).simplices
    sides = np.sort(corners[:, [[1, 2], [0, 2], [0, 1]]].reshape(-1, 2))
    edges, which = np.unique(sides, axis=0, return_inverse=True)
    a, b = z[edges].T
    middles = (a + b) / 2
    arcs = np.isclose(abs(a), abs(b))
    middles[arcs] *= abs(a[arcs]) / abs(middles[arcs])
    radius = abs(z[corners]).mean(axis=1)
    ring = Group("ring", 1, np.flatnonzero((radius > 0.5) & (radius < 0.8)))
    cells = np.hstack([corners, len(z) + which.reshape(-1, 3)])
    z = np.concatenate([z, middles])
    return Mesh("disk", "triangle", np.column_stack([z.real, z.imag]), cells, "basix", (ring,))


def tetrahedra(n):
    """The cube case on 6n³ tetrahedra, for n a multiple of 5."""
    points = np.indices((n + 1,) * 3).reshape(3, -1).T / n
    first = np.indices((n,) * 3).reshape(3, -1, 1)
    paths = [np.tri(4, 3, -1, int).T[list(p)][:, None] for p in itertools.permutations(range(3))]
    cells = np.vstack([np.ravel_multi_index(tuple(first + path), (n + 1,) * 3) for path in paths])
    return keys("cube") | {"box": None, "mesh": Mesh("cube", "tetrahedron", points, cells, "basix")}
