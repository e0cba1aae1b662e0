"""A slab under a foil that loses heat at its back, by its series, and problems that fit it."""

import numpy as np
from scipy.optimize import brentq, least_squares

import heatmix
from heatmix.tables.file import TableFile

TRUE = {"k": 0.35, "C": 1.9e6, "h": 9.0}
TIMES, DEPTHS = np.arange(0, 1801, 30.0), {"front": 0.0, "back": 0.012}
SAMPLE = {
    "box": [[0, 0.012]],
    "horizon": 1800,
    "capacity": "C",
    "conductivity": "k",
    "initial": 22,
    "walls": {"x_min": "insulated", "x_max": {"transfer": "h", "ambient": 22}},
    "heaters": {"foil": {"boundary": ["x_min"], "curve": "800*(t < 900)"}},
}


def series(k, C, h, off=900.0, length=0.012, shares=(0, 1), times=TIMES):
    """The temperatures at these shares of its thickness, shaped (time, place)."""
    biot, x = h * length / k, np.array(shares)
    brackets = np.pi * (np.arange(40)[:, None] + [0, 0.5])
    roots = np.array([brentq(lambda z: z * np.sin(z) - biot * np.cos(z), *b) for b in brackets])
    shapes = np.cos(np.outer(roots, x)) * (2 / roots / (roots + np.sin(2 * roots) / 2))[:, None]

    def step(t):
        decays = np.exp(-np.outer(np.maximum(t, 0), k / C * (roots / length) ** 2))
        return (t > 0)[:, None] * (1 - x + 1 / biot - decays @ shapes)

    return 22 + 800 * length / k * (step(times) - step(times - off))


def noisy(values, noise=0.05, seed=0):
    return values + noise * np.random.default_rng(seed).standard_normal(np.shape(values))


def table(readings, times=TIMES, names=DEPTHS):
    rows = [("time", *names), *np.column_stack([times, readings])]
    return TableFile("log.csv", "\n".join(",".join(map(str, row)) for row in rows))


def sample(readings, parameters, body=(), **keys):
    """Every parameter is sought, unless `find` is among the keys of [measurements]."""
    given = {"table": table(readings), "find": list(parameters)}
    given["sensors"] = {name: [x] for name, x in DEPTHS.items()}
    return heatmix.Problem(**SAMPLE | dict(body), parameters=parameters, measurements=given | keys)


def reference(model, readings, start, noise=None):
    """SciPy's fit of a function of keywords: the values, and their covariance."""
    present, size = np.isfinite(readings), np.array(list(start.values()))

    def residuals(shares):
        values = dict(zip(start, shares * size, strict=True))
        return ((model(**values) - readings) / (1 if noise is None else noise))[present]

    found = least_squares(residuals, np.ones(len(size)), "3-point", xtol=1e-12, ftol=1e-12)
    variance = 2 * found.cost / (present.sum() - len(size)) if noise is None else 1
    return found.x * size, variance * np.linalg.inv(found.jac.T @ found.jac) * np.outer(size, size)


def column(solution, key):
    return np.array([each[key] for each in solution.parameters.values()])
