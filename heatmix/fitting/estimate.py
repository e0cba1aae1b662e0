"""What the readings tell of the parameters near some values, by the Jacobian's singular values."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy.optimize import lsq_linear

from heatmix.arrays import Array
from heatmix.fitting.misfit import Evaluation

# A combination is unseen if it moves the readings by less than this share of what its members do.
# The slopes are good to about 1e-5, and the modes of curves and of a start to about 1e-4.
_UNSEEN, _UNSEEN_BESIDE_CURVES, _SLOPES = 1e-4, 2e-3, 1e-5


class Estimate:
    def __init__(self, at: Evaluation) -> None:
        self.at, self.values, misfit = at, at.values, at.misfit
        norms = np.linalg.norm(at.slopes, axis=0)
        self.norms = np.where(norms > 0, norms, 1 / misfit.unknowns.sizes)
        scaled = misfit.projected(at.slopes) / self.norms
        left, sizes, right = np.linalg.svd(scaled, full_matrices=False)
        seen = sizes > (_UNSEEN_BESIDE_CURVES if misfit.plan else _UNSEEN)
        self._left, self._unseen = left[:, seen], right[~seen]
        self.jacobian = (left * sizes * seen) @ right * self.norms
        """With no trace of what is unseen, along which a search would drift."""
        self.root = right[seen].T / sizes[seen] / self.norms[:, None]
        """R such that RRᵀ is the covariance for a noise of 1."""
        leak = 10 * sizes[~seen].max(initial=_SLOPES) / sizes[seen].min(initial=1)
        self._leak = min(leak, 0.05)  # of a parameter that is seen, into what is not
        self.is_seen = np.linalg.norm(self._unseen, axis=0) <= self._leak
        self.spare = len(at.residuals) - len(misfit.modes) - int(seen.sum())
        """The number of readings that are left to tell the noise."""
        self.scatter = float(np.linalg.norm(at.residuals)) / max(self.spare, 1) ** 0.5
        """The noise that the residuals show."""
        self.noise = misfit.unknowns.readings.noise or (self.scatter if self.spare > 0 else None)
        self.least_noise = min(self.scatter, self.noise or np.inf) or 1e-300

    @cached_property
    def errors(self) -> Array:
        """The standard errors, or NaN where there is none."""
        noise = np.nan if self.noise is None else self.noise
        return np.where(self.is_seen, noise * np.linalg.norm(self.root, axis=1), np.nan)

    @cached_property
    def correlation(self) -> Array:
        lengths = np.where(self.is_seen, np.linalg.norm(self.root, axis=1), np.nan)
        rows = self.root / lengths[:, None]
        return np.clip(rows @ rows.T, -1, 1)

    def effect_of(self, change: Array) -> tuple[Array, float]:
        """How a change of the readings moves the values, and how far those move the readings."""
        coordinates = self._left.T @ change
        return self.root @ coordinates, float(np.linalg.norm(coordinates))

    def moves_unseen(self, slopes: Array) -> bool:
        """Whether figures with these slopes (figure, parameter) vary with what is unseen."""
        scaled = slopes / self.norms
        return bool(np.linalg.norm(scaled @ self._unseen.T) > self._leak * np.linalg.norm(scaled))

    @cached_property
    def step(self) -> tuple[float, Array]:
        """How far a Gauss-Newton step moves the readings, and -1 or 1 for each bound it meets."""
        limits = (self.norms * (each - self.values) for each in self.at.misfit.unknowns.limits)
        matrix = self._left.T @ self.jacobian / self.norms
        damped = np.vstack([matrix, _SLOPES / 10 * np.eye(len(self.values))])
        wanted = np.pad(self._left.T @ self.at.residuals, (0, len(self.values)))
        found = lsq_linear(damped, wanted, tuple(limits), "bvls")
        return float(np.linalg.norm(matrix @ found.x)), found.active_mask * self.is_seen

    def combinations(self, names: Sequence[str]) -> Iterator[tuple[str, float, float]]:
        """Those of the unseen parameters that are seen: a formula, its value and standard error.

        Each is a product of powers, unless only a sum has round coefficients.
        """
        among = np.flatnonzero(~self.is_seen)
        unseen = self._unseen[:, among] / self.norms[among]
        values, names = self.values[among], [names[i] for i in among.tolist()]
        powers, factors = _complement(unseen / values), _complement(unseen)
        is_sum = not _is_round(powers) and (_is_round(factors) or (values <= 0).any())
        for row in factors if is_sum else powers:
            row = np.round(row, 2) if _is_round(row) else row
            value = row @ values if is_sum else np.prod(np.abs(values) ** row)
            slopes = row if is_sum else value * row / values
            error = (self.noise or 0) * float(np.linalg.norm(slopes @ self.root[among]))
            terms = [(name, each) for name, each in zip(names, row, strict=True) if each]
            yield _sum(terms) if is_sum else _product(terms), float(value), error


def _complement(rows: Array) -> Array:
    """A basis of the vectors that are orthogonal to these rows, each with a 1 of its own."""
    pivots: list[int] = []
    scaled = rows / np.linalg.norm(rows, axis=0)
    for column in reversed(range(rows.shape[1])):
        if np.linalg.matrix_rank(scaled[:, [*pivots, column]], 1e-2) > len(pivots):
            pivots.append(column)
    basis = np.delete(np.eye(rows.shape[1]), pivots, axis=0)
    basis[:, pivots] = -np.linalg.lstsq(rows[:, pivots], rows @ basis.T)[0].T
    return basis


def _is_round(rows: Array) -> bool:
    return bool(
        np.allclose(2 * rows, np.round(2 * rows), 0, 1e-2) and np.abs(rows).max(initial=0) < 5
    )


def _product(terms: Sequence[tuple[str, float]]) -> str:
    factors = [(n if abs(p) == 1 else f"{n}^{abs(p):.3g}", p > 0) for n, p in terms]
    above = "*".join(text for text, is_above in factors if is_above)
    return "/".join([above, *(text for text, is_above in factors if not is_above)])


def _sum(terms: Sequence[tuple[str, float]]) -> str:
    parts = [name if factor == 1 else f"{factor:.3g}*{name}" for name, factor in terms]
    return " + ".join(parts).replace("+ -", "- ").replace("- 1*", "- ")
