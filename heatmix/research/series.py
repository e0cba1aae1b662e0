"""The series solution, for constant coefficients on an interval or a box.

With Cφ = Σ a_k e^{−μ_k s} e_k, the optimality condition is (G + ε)a = y_T − y_free(T), where G is
the Gramian of the observation. It shares no basis and no solver with the finite elements.
"""

import warnings
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from heatmix.arrays import Array
from heatmix.elements.nodes import within
from heatmix.elements.points import Points
from heatmix.errors import HeatmixWarning, InputError, SolverError
from heatmix.model.support import Support
from heatmix.problem.consistency import BEYOND_CONTROLLABILITY, obstacle_to_series
from heatmix.problem.keys import bad_key
from heatmix.problem.problem import Problem, model_of, varied
from heatmix.problem.values import blaming, count
from heatmix.research.sines import Sines, time_to_go
from heatmix.runtime.ranks import is_root
from heatmix.runtime.working import working
from heatmix.solution.discrete import checked_points
from heatmix.spaces.loads import left_out
from heatmix.spaces.quadrature.gauss import Gauss

# By dimension: the modes on each axis by default, and at most.
_MODES = {1: (1024, 4096), 2: (48, 80), 3: (14, 18)}
_PRECISE_MODES = {1: (80, 400), 2: (12, 24), 3: (6, 8)}
# For an ε below this share of the Gramian, a solve in doubles keeps too few digits.
_TINY = 1e-9
# The keys that may stand behind a cause of `obstacle_to_series`, where it is not one itself.
_KEYS = {
    "inputs": BEYOND_CONTROLLABILITY,
    "diffusion": ("diffusion", "conductivity"),
}


@dataclass(frozen=True, eq=False)
class Series:
    """The figures and the functions of a truncated series."""

    cost: float
    final_norm: float
    modes: int
    """On each axis."""
    change: float
    """The relative change of the two figures from three quarters of the modes."""
    lower_bound: bool
    """Whether the cost is only a lower bound, as it is for ε = 0."""
    _sines: Sines = field(repr=False)
    _coefficients: Array = field(repr=False)

    def to_dict(self) -> dict[str, object]:
        """The object that `--json` prints."""
        return {key: value for key, value in vars(self).items() if not key.startswith("_")}

    def control(self, x: ArrayLike, t: ArrayLike) -> Array:
        """v at points `x` and times `t`, given as for `Solution.control`."""
        model = self._sines.model
        points, times, inside = self._points(x, t)
        control = np.zeros(len(points))
        for support in model.control_supports:
            acts = model.domain.contains(support, list(points.T), times) & inside
            for time in np.unique(times[acts]):
                chosen = acts & (times == time)
                where = Points(list(points[chosen].T))
                (control[chosen],) = self._control_on(support, where, time[None])
        return control

    def state(self, x: ArrayLike, t: ArrayLike) -> Array:
        """y at `x` and `t`. It converges more slowly than the control, and slowest on a face."""
        points, times, inside = self._points(x, t)
        sines = self._sines
        state = np.full(len(points), np.nan)
        for time in np.unique(times):
            chosen = (times == time) & inside
            rest = self._state_at(time) - sines.coefficients(sines.lift, time[None])[0]
            at = points[chosen]
            state[chosen] = sines.lift(list(at.T), time) + sines.summed(rest, at)
        return state

    def _points(self, x: ArrayLike, t: ArrayLike) -> tuple[Array, Array, Array]:
        if self.lower_bound:
            raise InputError(
                "for epsilon = 0 the series gives a bound on the cost, and no functions"
            )
        points, times = checked_points(self._sines.model, x, t)
        inside = within(points, *self._sines.model.domain.extent.T).all(axis=1)
        return points, np.broadcast_to(times, len(points)), np.asarray(inside)

    def _control_on(self, support: Support, points: Points, times: Array) -> Array:
        """As `DiscreteSolution.control_on`, at one time."""
        sines, model = self._sines, self._sines.model
        (t,) = model.domain.inner_time(times)
        decays = np.exp(-sines.rates * (model.horizon - t) - 2 * model.weight.log((), t))
        x = points.coordinates()
        values = sines.summed(self._coefficients * decays, x, support.observed_axis)
        return np.reshape(sines.gain(support) * values, (1, *points.shape))

    def _state_at(self, t: float) -> Array:
        """The modes' coefficients of y(t)."""
        sines, model = self._sines, self._sines.model
        state = sines.initial * np.exp(-sines.rates * t)
        if t > 0:
            rule = time_to_go(model, t, 8, 1e-8)
            times = model.domain.inner_time(t - rule.points[:, None])
            weight = model.weight.inverse_square((), times)
            latest = np.abs(self._coefficients) * np.exp(-sines.rates * (model.horizon - t))
            significant = latest > 1e-16 * latest.max()
            decays = np.exp(-np.outer(model.horizon - t + rule.points, sines.rates[significant]))
            amplitudes = weight * decays * self._coefficients[significant]
            control = amplitudes @ sines.overlaps[significant]
            state += _accumulated(sines, rule, control + sines.given(t - rule.points))
        return np.asarray(state)


def _accumulated(sines: Sines, rule: Gauss, sources: Array) -> Array:
    """Duhamel's integral of modal sources, given at the rule's times to go."""
    decays = np.exp(-np.minimum(np.outer(rule.points, sines.rates), 100))
    return np.asarray(rule.weights @ (decays * sources))


def exact(problem: Problem, *, modes: int | None = None, **keys: object) -> Series:
    """Sum the series. For ε = 0 or a tiny ε it works in multiprecision, which needs python-flint.

    Args:
        problem: One on a box, with constant coefficients and one kind of wall on each face.
        modes: How many on each axis. The default depends on the dimension and the precision.
        **keys: Keys that override the problem's.
    """
    problem = varied(problem, **keys)
    model, epsilon = model_of(problem), problem.epsilon
    if obstacle := obstacle_to_series(model):
        cause, needed = obstacle
        key = next(k for k in _KEYS.get(cause, (cause,)) if getattr(problem, k) is not None)
        raise bad_key(problem, key, f"the series needs {needed}; use solve instead")
    if epsilon is None:
        key = "reach" if problem.reach_rms is None else "reach_rms"
        reason = "the series needs control.epsilon; solve reports the one to use"
        raise bad_key(problem, key, reason)
    if epsilon == 0 and model.loads:
        key = "walls" if model.equation.source.is_zero else "source"
        reason = "with epsilon = 0 the series takes no source and no data on walls; use solve"
        raise bad_key(problem, key, reason)
    with working():
        precise = needs_precision(problem)
        default, most = (_PRECISE_MODES if precise else _MODES)[model.dimension]
        with blaming("modes", modes):
            modes = count(default if modes is None else modes, most)
        sines = Sines(model, modes)
        *rough, _ = _solve(Sines(model, max(3 * modes // 4, 1)), epsilon, precise)
        cost, final_norm, coefficients = _solve(sines, epsilon, precise)
    pairs = zip(rough, (cost, final_norm), strict=True)
    change = max(abs(a - b) / (max(a, b) or 1) for a, b in pairs) if modes > 1 else 1.0
    if epsilon and change > 1e-4 and is_root():
        text = f"the series still changes by {change:.0e} with its last modes; trust it no further"
        warnings.warn(text, HeatmixWarning, stacklevel=2)
    return Series(cost, final_norm, modes, change, epsilon == 0, sines, coefficients)


def needs_precision(problem: Problem) -> bool:
    """Whether ε is so small beside the Gramian that doubles would lose the answer."""
    sines = Sines(model_of(problem), 2)
    return bool((problem.epsilon or 0) < _TINY * _gramian(sines).max())


def _gramian(sines: Sines) -> Array:
    model = sines.model
    rule = time_to_go(model, model.horizon)
    times = model.domain.inner_time(model.horizon - rule.points)
    weights = rule.weights * model.weight.inverse_square((), times)
    decays = np.exp(-np.minimum(np.outer(sines.rates, rule.points), 300))
    decays *= np.sqrt(weights + 1e-40 * weights.max())
    return np.asarray(sines.overlaps * (decays @ decays.T))


def _solve(sines: Sines, epsilon: float, precise: bool) -> tuple[float, float, Array]:
    """The cost, the final norm, and the coefficients a."""
    model = sines.model
    rule = time_to_go(model, model.horizon, 10, 1e-8)
    (target,) = sines.coefficients(model.target)
    rest = target - _accumulated(sines, rule, sines.given(model.horizon - rule.points))
    if precise:
        try:
            from heatmix.research.multiprecision import solve_precisely
        except ImportError:
            raise InputError(
                f"control.epsilon = {epsilon:g}: the series needs multiprecision here; install "
                'python-flint, or heatmix with its extra "exact"'
            ) from None
        cost, final_norm, a = solve_precisely(sines, epsilon, rest)
    else:
        gramian = _gramian(sines)
        try:
            factor = cho_factor(gramian + epsilon * np.eye(len(gramian)))
        except (LinAlgError, ValueError):
            raise SolverError(
                "the series' Gramian is singular to rounding; use a larger epsilon"
            ) from None
        a = cho_solve(factor, rest - sines.initial * np.exp(-sines.rates * model.horizon))
        cost, final_norm = float(np.sqrt(abs(a @ gramian @ a))), epsilon * float(np.linalg.norm(a))
    # The modes of the target that the series lacks stay unreached, but for the held walls' part.
    beyond = model.target - sines.lift
    end = np.array([model.horizon])
    (held,) = sines.coefficients(beyond, end)
    whole = 0.0 if beyond.is_zero else sines.squared_norm(beyond, end)
    return cost, float(np.sqrt(final_norm**2 + left_out(whole, held @ held))), a
