"""A steel plate with insulated faces, and its reconstructions by dense algebra on cosine series."""

from functools import cache

import numpy as np
from scipy.optimize import lsq_linear

import heatmix
from heatmix.tables.file import TableFile

LENGTH, HORIZON, CAPACITY, CONDUCTIVITY = 0.02, 100, 3.6e6, 45
NODES = np.linspace(0, HORIZON, 401)  # of the curves, which are broken lines
STEP = NODES[1]
TRIANGLE = np.interp(NODES, [10, 40, 70], [0, 2e5, 0])
WAVES = np.pi * np.arange(1, 4000) / LENGTH
RATES = CONDUCTIVITY / CAPACITY * WAVES**2
PLATE = {
    "box": [[0, LENGTH]],
    "horizon": HORIZON,
    "capacity": CAPACITY,
    "conductivity": CONDUCTIVITY,
    "initial": 20,
    "walls": {"rest": "insulated"},
    "tolerance": 1e-2,
}


@cache
def response(depth):
    """The rise at this depth below a heated face, shaped (time, value of the flux at a node)."""
    shapes, settled = 2 * np.cos(WAVES * depth) / RATES, -np.expm1(-np.outer(NODES, RATES))
    step = NODES + settled @ shapes
    ramp = NODES**2 / 2 + (NODES[:, None] - settled / RATES) @ shapes
    lags = np.arange(len(NODES))[:, None] - np.arange(len(NODES))
    matrix = np.diff(ramp[lags.clip(0)], axis=1) @ np.diff(np.eye(len(NODES)), axis=0) / -STEP
    matrix[:, 0] += step
    return matrix / (CAPACITY * LENGTH)


class Trial:
    """Noisy readings of a flux into the face x = 0, at every so many nodes."""

    def __init__(self, depths=(0.005, 0.02), flux=TRIANGLE, noise=0.3, every=10, seed=0):
        self.depths, self.rows = depths, slice(every, None, every)
        self.rises = np.array([response(x)[self.rows] @ flux for x in depths])
        noises = np.reshape(noise, (-1, 1))
        self.rises += noises * np.random.default_rng(seed).standard_normal(self.rises.shape)
        self.sensors = {f"s{i}": [x] for i, x in enumerate(depths)}

    def problem(self, torch=(), body=(), **keys):
        rows = zip(NODES[self.rows], *(20 + self.rises), strict=True)
        text = "\n".join(",".join(map(str, row)) for row in [("t", *self.sensors), *rows])
        given = {"table": TableFile("log.csv", text), "sensors": self.sensors, "find": ["torch"]}
        heaters = {"torch": {"boundary": ["x_min"], **dict(torch)}}
        return heatmix.Problem(
            **PLATE | {"heaters": heaters} | dict(body), measurements=given | keys
        )

    def matrix(self, face=0.0):
        return np.vstack([response(abs(x - face))[self.rows] for x in self.depths])

    def of_start(self, count=60):
        """The readings of the first orthonormal cosines, as a start."""
        waves, rates = (np.append(0, each[:count]) for each in (WAVES, RATES))
        decays = np.exp(-np.outer(NODES[self.rows], rates)) * np.sqrt((1 + (waves > 0)) / LENGTH)
        return np.vstack([decays * np.cos(waves * x) for x in self.depths])


def root_of_cost(order):
    if order:
        return np.diff(np.eye(len(NODES)), axis=0) / STEP**0.5
    return np.diag(np.sqrt(np.convolve(np.ones(len(NODES) - 1), [STEP / 2] * 2)))


def best(matrix, rises, root, regularisation, bounds=None):
    """The unknowns, their cost and their misfit."""
    stacked = 1e5 * np.vstack([matrix, regularisation**0.5 * root])
    right = np.append(rises, np.zeros(len(root)))
    bounds = np.divide(bounds or (-np.inf, np.inf), 1e5)
    found = 1e5 * lsq_linear(stacked, right, bounds, method="bvls", tol=1e-14).x
    return found, np.linalg.norm(root @ found), np.linalg.norm(matrix @ found - np.ravel(rises))
