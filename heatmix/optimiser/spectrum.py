"""The leading modes of the Gramian G, for outputs whose norm is a plain sum of squares.

Heat smooths, so G has a low rank. A basis of its range tells at once, for every ε, what the fit is
without bounds, and how noise passes through it. The basis starts from noise and not from the data,
so that the data's own noise has the same variance in every mode.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from heatmix.arrays import Array
from heatmix.errors import InputError
from heatmix.optimiser.dual import Dual, DualData
from heatmix.runtime.libraries import WORLD
from heatmix.runtime.ranks import allgather, allreduce, broadcast

_STARTS = 3  # Lanczos's method runs from so many vectors at once, so as to miss no multiple mode
_REDUCTION = 1e-6  # of a reduced model's residual
_DEPENDENT = 1e-7  # of a free level's response, what must be its own
# Beside the largest eigenvalue: an ε at which rounding rules, and one at which nothing is fitted.
_TINY, _HUGE = 1e-12, 100.0


def white_noise(dual: Dual, seed: int) -> Array:
    """This rank's part of values of unit variance."""
    ends = np.cumsum(WORLD.allgather(dual.size))
    values = np.random.default_rng(seed).standard_normal(ends[-1])
    return np.asarray(np.split(values, ends)[WORLD.rank])


@dataclass(frozen=True)
class Expansion:
    """What the first guess and the free levels leave of the data, in the modes found so far."""

    eigenvalues: Array
    """Falling."""
    coefficients: Array
    rest: float
    """The squared norm of what lies in no mode."""
    count: int
    """Of the data, less the free levels."""
    least: float
    """The least ε for which the modes are enough."""
    is_complete: bool
    """Whether more modes would lower that no further."""

    @property
    def most(self) -> float:
        return _HUGE * float(self.eigenvalues[0])

    def fits(self, epsilons: Array) -> tuple[Array, Array, Array]:
        """For each ε: the misfit, the cost, and the number of modes that are fitted."""
        sums = self.eigenvalues + epsilons[:, None]
        squares = (self.coefficients / sums) ** 2
        misfits = np.sqrt(epsilons**2 * squares.sum(axis=1) + self.rest)
        return misfits, np.sqrt(squares @ self.eigenvalues), (self.eigenvalues / sums).sum(axis=1)

    def deviances(self, epsilons: Array) -> Array:
        """−2 log of each ε's marginal likelihood, at the likeliest noise, but for a constant."""
        left = epsilons[:, None] / (self.eigenvalues + epsilons[:, None])
        squares = left @ self.coefficients**2 + self.rest + 1e-300
        return np.asarray(self.count * np.log(squares) - np.log(left).sum(axis=1))


class Spectrum:
    """An orthonormal basis. Its first vectors span the responses to the free levels."""

    def __init__(self, dual: Dual, data: DualData, kept: Collection[int] = ()) -> None:
        """The signals of the inputs `kept` are noted for each vector."""
        self._dual, self._kept, self._unclipped = dual, kept, dual.unclipped()
        self._count, self._levels = round(allreduce(dual.size)), len(dual.floating)
        self._basis = np.zeros((0, dual.size))
        self._columns: list[Array] = []
        """Each vector's image, in that vector and those before it."""
        self._signals: list[list[Array]] = []
        self._shares = np.zeros((0, 0))
        """Each column is the data's part in one mode, in the basis."""
        self._waiting = [white_noise(dual, seed) for seed in range(_STARTS)]
        self._miss = self._start(data)

    def __len__(self) -> int:
        return len(self._columns)

    def _remainder(self, vector: Array) -> Array:
        basis = self._basis[: len(self)]
        for _ in range(2):  # Gram-Schmidt twice is enough, and once is not
            vector = vector - allreduce(basis @ vector) @ basis
        return vector

    def _norm(self, vector: Array) -> float:
        return broadcast(float(np.sqrt(self._dual.dot(vector, vector))))

    def _add(self, vector: Array, signals: list[Array] | None = None) -> Array:
        """Returns its image. With `signals`, the vector is their response and its own image."""
        dual, new = self._dual, self._remainder(vector)
        if self._norm(new) <= (_DEPENDENT if signals else 1e-15) * self._norm(vector):
            if signals:
                raise InputError(
                    "with order = 1 a heater's constant part is free, and these readings cannot "
                    "tell each heater's; add a sensor near each, or set measurements.order = 0"
                )
            new = self._remainder(white_noise(dual, _STARTS + len(self)))
        self._basis[len(self)] = new = new / self._norm(new)
        if not signals:
            signals = dual.signals(new)
            vector = dual.response(dual.loads_of(signals, self._unclipped))
        self._columns.append(allreduce(self._basis[: len(self) + 1] @ vector))
        self._signals.append([signals[i] for i in self._kept])
        return vector

    def _make_room(self, count: int) -> int:
        self._basis = np.vstack([self._basis[: len(self)], np.zeros((count, self._dual.size))])
        return min(count, self._count - len(self))

    def _start(self, data: DualData) -> Array:
        """Make a reduced model accurate, and add the free levels. Returns the data's miss."""
        dual, noise = self._dual, self._waiting[0]
        dual.evolution.improve_state(data.loads, _REDUCTION / 100)
        dual.evolution.improve_adjoint(dual.load(noise), _REDUCTION)
        dual.evolution.improve_state(dual.linear_loads(noise, self._unclipped), _REDUCTION)
        self._make_room(self._levels)
        for i, each in dual.floating.items():
            signals = [0 * signal for signal in dual.signals(noise)]
            signals[i] = each.anchor_signal
            self._add(dual.response(dual.loads_of(signals, self._unclipped)), signals)
        if self._count == self._levels:
            raise InputError("order = 1 needs more readings than heaters; add some, or set it to 0")
        return data.targets - dual.response(data.loads)

    def extend(self) -> Expansion:
        """Add a quarter more vectors."""
        for _ in range(self._make_room(max(len(self) // 4, 4 * _STARTS))):
            self._waiting.append(self._add(self._waiting.pop(0)))
        matrix = self._matrix()[self._levels :, self._levels :]
        values, vectors = broadcast(np.linalg.eigh(matrix))
        values, modes = np.maximum(values[::-1], 1e-200), vectors[:, ::-1]
        coefficients = allreduce(self._basis[self._levels : len(self)] @ self._miss) @ modes
        self._shares = modes * coefficients
        rest, tiny = self._norm(self._remainder(self._miss)) ** 2, _TINY * values[0]
        # The newest vectors see about the largest eigenvalue that is still to be found.
        least = tiny if len(self) == self._count else max(tiny, *np.diag(matrix)[-2 * _STARTS :])
        count = self._count - self._levels
        return broadcast(Expansion(values, coefficients, rest, count, least, least == tiny))

    def residuals(self, modes: int) -> Array:
        """What so many leading modes leave of the data, whole on every rank."""
        later = self._shares[:, modes:].sum(axis=1) @ self._basis[self._levels : len(self)]
        return allgather(self._remainder(self._miss) + later)

    def modes(self, count: int) -> tuple[Array, float]:
        """So many of the free levels and the leading modes, and the next eigenvalue.

        They are rows, whole on every rank, as long as the root of their share of the largest.
        """
        levels, others = np.split(self._basis[: len(self)], [self._levels])
        values, vectors = broadcast(np.linalg.eigh(self._matrix()[self._levels :, self._levels :]))
        values = np.maximum(values[::-1], 1e-200)
        rows = np.vstack([levels, (vectors[:, ::-1] * np.sqrt(values / values[0])).T @ others])
        return allgather(rows[:count], axis=1), values[count - self._levels :].max(initial=0)

    def follow_the_data(self, epsilons: Array) -> Array:
        """The misfits and costs, once it is extended from the data, which soon makes them right.

        The data's noise is not the same in every mode after that.
        """
        if len(self._waiting) > 1:
            self._waiting = [self._miss]
        return np.array(self.extend().fits(epsilons)[:2])

    def _matrix(self) -> Array:
        """The images of the vectors, in the basis. That of G is symmetric."""
        upper = np.transpose([np.pad(c, (0, len(self) - len(c))) for c in self._columns])
        lower = np.triu(upper, 1).T
        lower[:, : self._levels] = 0
        return np.asarray(upper + lower)

    def noise_signals(self, epsilon: float, samples: int) -> list[Array]:
        """For each input that is kept, rows whose outer products sum to its signal's covariance.

        That is for noise of unit variance. So many random vectors stand for all that are missing.
        """
        known = len(self)
        for seed in range(added := self._make_room(samples)):
            self._add(white_noise(self._dual, _STARTS + known + seed))
        index = np.arange(len(self))
        responses = np.linalg.inv(self._matrix() + np.diag(epsilon * (index >= self._levels))).T
        responses[known:] *= np.sqrt((self._count - known) / (added or 1))
        return [responses @ signals for signals in map(np.array, zip(*self._signals, strict=True))]
