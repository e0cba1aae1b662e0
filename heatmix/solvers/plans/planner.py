"""The best plan on one grid: its knots, its horizon, and the nearest one if none will do."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from heatmix.arrays import Array
from heatmix.elements.curve_space import CurveSpace
from heatmix.elements.nodes import divided, merged
from heatmix.errors import InputError, SolverError
from heatmix.formulations.scheme import Scheme
from heatmix.model.model import Model
from heatmix.model.plan import Plan
from heatmix.runtime.messages import progress
from heatmix.runtime.ranks import broadcast
from heatmix.solvers.plans.program import NOISE, Optimum, Program, Task
from heatmix.solvers.plans.responses import SETTLED, Convolutions, Responses
from heatmix.solvers.plans.watch import Watch, marks_of, span_of, steps_of, watches_of
from heatmix.spaces.space import Space

# Past so many knots of all heaters together, a program takes many seconds.
_MOST_UNKNOWNS = 700
_MOST_LEVELS = 12
_ROUGHLY = 1e-2  # the accuracy of a free plan that only leads to a short one
# Gauss-Newton steps are held near the last plan, at first so weakly, and more while they swing.
_MOST_STEPS, _STIFFNESS = 20, 0.004
_NEARBY = np.append([-1, 0], 2.0 ** np.arange(11))  # in steps from a guess at the least time
_INSTANT = 1e-5  # of the longest horizon

_TOO_MANY = (
    "the curves would need more than {} knots, though the last ones changed what is minimised by "
    "only {:.0e} of it; ask for a larger tolerance, or give control.segments"
)
_CHATTERS = (
    "ever shorter pulses keep lowering the objective, as they do for a furnace that radiates, so "
    "there may be no best curve; give the heaters a rate, or give control.segments"
)


@dataclass(frozen=True)
class Outcome:
    """A plan, and how good it is."""

    optimum: Optimum
    value: float
    """What is minimised. If the request cannot be met, it is the shortfall in degrees."""
    scale: float
    """To which an error of the value is relative."""
    is_met: bool = True
    conflicts: Mapping[Watch, float] = field(default_factory=dict)
    """By how much some limits had to be eased."""
    slope: float = 1.0
    """The value for each unit of the optimum's own: seconds for each degree of miss."""
    change: float = 0.0
    """Of the value, when the knots were last refined."""
    obstacle: str | None = None
    """Why the knots were refined no further, though the value had not settled."""

    @property
    def knots(self) -> Array:
        return self.optimum.plan.knots

    @property
    def kind(self) -> int:
        """0 if all is met, 1 if the reach is not, and 2 if the limits are not."""
        return 2 if self.conflicts else int(not self.is_met)

    @property
    def margin_cost(self) -> float:
        return self.slope * self.optimum.margin_cost


class Planner:
    """`accuracy` is the relative error that the value may have, and `level` refines the steps."""

    def __init__(
        self, model: Model, space: Space, scheme: Scheme, level: int, accuracy: float
    ) -> None:
        self.model, self.asked, self.accuracy = model, model.asked, accuracy
        self.responses, self._level = _responses(model, space, level), level
        self.watches = watches_of(model, space, scheme)
        self._span = self._margin = 0.0
        self._anchor: Plan | None = None
        self._valleys: list[float] = []
        """Times of arrival that came near to the reach, and may do with more knots."""

    def program(self, knots: Array, is_short: bool) -> Program:
        steps = steps_of(self.model, knots, knots[1:-1] if is_short else knots[:0], self._level)
        return Program(self.responses, self.watches, CurveSpace(self.model, knots, is_short), steps)

    def on_knots(self, knots: Array, is_short: bool = False) -> Outcome:
        """For the least time, this is the least miss at the last knot."""
        stiffness, last = _STIFFNESS, np.inf
        for _ in range(_MOST_STEPS):
            found = self._outcome(self.program(knots, is_short), stiffness)
            if not self.model.nonlinear:
                break
            optimum, accuracy = found.optimum, self.accuracy
            change, self._anchor = self.responses.follow(optimum.state, optimum.plan), optimum.plan
            if self.asked.minimise == "time":  # far from the root, the miss is needed only roughly
                accuracy = np.clip(5 * abs(optimum.value) / self._span, accuracy, 0.1)
            if change**2 < SETTLED * accuracy:
                break
            stiffness, last = min(stiffness * (1 if change < 0.7 * last else 4), 1.0), change
        return found

    def _outcome(self, program: Program, stiffness: float) -> Outcome:
        asked, knots = self.asked, program.curves.knots
        reach = asked.reach_max or program.radius or 0.0
        if not self._span:
            self._span = span_of(
                self.model,
                self.watches,
                program.state(program.curves.spread([0.0] * len(self.model.heaters))),
            )
            self._margin = min(self._span * self.accuracy / 20, reach / 50 or np.inf)
        for watch in self.watches:
            watch.fineness = min(watch.side.limit.size / self._span, 1.0)
        goal = "miss" if asked.minimise == "time" else asked.minimise
        task = Task(goal, self._span, self._margin, epsilon=asked.epsilon)
        if self._anchor is not None:
            task = replace(task, anchor=(self._anchor, stiffness))
        optimum = self._nearest(program, task, "miss" if reach else goal)
        eased, noise = optimum.task.easing.items(), 3 * NOISE * self._span
        conflicts = {watch: by for watch, by in eased if by > noise * watch.fineness}
        if conflicts:
            return Outcome(optimum, max(conflicts.values()), self._span, False, conflicts, 0.0)
        if optimum.task.goal == "miss" and optimum.value > 0:
            return Outcome(optimum, optimum.value, optimum.value + reach, False)
        if optimum.task.goal != goal:
            raise SolverError("Clarabel failed on a program that has a solution; scale the data")
        if goal == "miss":
            return Outcome(optimum, knots[-1], knots[-1])
        u, mass = optimum.u, program.curves.mass
        scale = u @ mass @ u / 2 if goal == "effort" else abs(program.energies) @ abs(u)
        return Outcome(optimum, optimum.value, broadcast(float(scale)))

    def _nearest(self, program: Program, task: Task, otherwise: str) -> Optimum:
        """The limits come first. Those that conflict are eased by the least that will do."""
        for _ in range(2 * len(self.watches) + 1):
            for goal in dict.fromkeys((task.goal, otherwise)):
                if optimum := program.solve(replace(task, goal=goal)):
                    return optimum
            if (excess := program.solve(replace(task, goal="excess"))) is None:
                break
            easing = dict(task.easing)
            for watch, multiplier in excess.multipliers.items():
                if multiplier.masses.sum() > 1e-4:  # they add up to 1
                    spare = max(2 * task.margin, NOISE * task.span) * watch.fineness
                    easing[watch] = easing.get(watch, 0.0) + 1.001 * excess.value + spare
            task = replace(task, easing=easing)
        raise SolverError(
            "no plan was found; check that rates, starts and supply leave room for one"
        )

    def shortest(self, knots: Array, step: float, is_short: bool = False) -> Outcome:
        """The least miss is zero at the answer, where the first window of arrival opens.

        The search leaves the knots' own horizon by a relative `step`, and stretches them.
        With a step of 1 that is no guess, and it marches up from the start.
        """
        hold, tried = self.asked.hold, dict[float, Outcome]()
        guess, longest = knots[-1] - hold, self.model.horizon - hold
        stays = np.intersect1d(knots, marks_of(self.model, guess)) if is_short else knots[:0]

        @cache
        def miss(lead: float) -> float:
            fixed = np.append(0, stays[stays < 0.99 * min(lead, guess)])
            moved = np.interp(knots, [*fixed, guess], [*fixed, lead]) + np.maximum(knots - guess, 0)
            moved[-1] = min(lead + hold, self.model.horizon)
            moved = moved if is_short else merged(moved, marks_of(self.model, moved[-1]), 1e-3)
            tried[lead] = found = self.on_knots(moved, is_short)
            return self._span + found.value if found.conflicts else found.optimum.value

        leads = self._arrivals() if step == 1 else guess * (1 + step * _NEARBY)
        valleys = () if is_short else (lead for lead in self._valleys if lead < leads.min())
        leads = np.minimum(np.append(leads, longest), longest)
        if not any(miss(lead) <= 0 for lead in valleys) and not self._march(miss, leads):
            return min(tried.values(), key=lambda each: (each.kind, each.value))
        high = min(lead for lead in tried if miss(lead) <= 0)
        low = max((lead for lead in tried if lead < high), default=high / (1 + step))
        while miss(low) <= 0:
            if low < _INSTANT * longest and hold:
                return replace(tried[low], slope=0.0)
            if low < _INSTANT * longest:
                raise InputError(
                    'control.minimise = "time": it takes no time at all, since the start is within '
                    "reach or nothing holds the heaters back; check the target, and their bounds"
                )
            step = min(4 * step, 1.0)
            high, low = low, low / (1 + step)
        brentq(miss, low, high, xtol=self.accuracy / 20 * (low + hold))
        high = min(lead for lead in tried if miss(lead) <= 0)
        # Over too short a stretch, the slope would be the margin's noise.
        clear = (
            lead for lead in tried if lead < high and miss(lead) > miss(high) + 3 * self._margin
        )
        low = max(clear, default=low)
        return replace(tried[high], slope=(high - low) / (miss(low) - miss(high)))

    def _arrivals(self) -> Array:
        """Times over the whole horizon, with those at which an extreme plan passes the target."""
        longest = self.model.horizon - self.asked.hold
        passes = self.program(self.first_knots(), False).passes()
        first = passes.min(initial=longest / 4)
        doubling = first * 2 ** np.arange(np.log2(longest / 4 / first))
        even = longest * np.array([1 / 4, 3 / 8, 1 / 2, 5 / 8, 3 / 4, 7 / 8, 0.99])
        return np.concatenate([[first / 16], passes, doubling, even])

    def _march(self, miss: Callable[[float], float], leads: Array) -> bool:
        """Whether a lead will do. It goes up to the first, and into each valley on the way."""
        leads = np.unique(leads)
        for i, lead in enumerate(leads):
            if i > 1 and miss(lead) > miss(leads[i - 1]) < miss(leads[i - 2]) - 3 * self._margin:
                bracket, options = tuple(leads[i - 2 : i + 1]), {"xtol": self.accuracy / 20}
                lowest = float(minimize_scalar(miss, bracket, options=options).x)
                if miss(lowest) <= 0:
                    return True
                self._valleys.append(lowest)
            if miss(lead) <= 0:
                return True
        return False

    def first_knots(self) -> Array:
        """Closer toward the start, and toward the arrival."""
        end, shares = self.model.horizon, 0.25 ** np.arange(2, 5) / 2
        knots = merged(np.linspace(0, end, 13), marks_of(self.model, end), 1e-3)
        lead = end - self.asked.hold
        knots = merged(knots, np.linspace(0, lead, 9), 0.3)
        return merged(knots, np.append(shares * end, (1 - shares) * lead), 0.1)

    def best(self, knots: Array, refine: bool, earlier: Outcome | None) -> Outcome:
        """Add knots where the curves bend, until the value settles.

        Those of an `earlier` plan on another grid had settled, and are kept if they still do.
        """
        last = None
        if earlier:
            self._span, self._margin = earlier.optimum.task.span, earlier.optimum.task.margin
            self.responses.start_from(earlier.optimum.state, earlier.optimum.plan)
        for _ in range(_MOST_LEVELS):
            is_timed, before = self.asked.minimise == "time", last or earlier
            step = 0.01 if before and before.is_met else 1.0
            found = self.shortest(knots, step) if is_timed else self.on_knots(knots)
            accuracy = self.accuracy if found.is_met else max(self.accuracy, 1e-3)
            allowed = max(accuracy * found.scale, 1e-9 * abs(found.value))
            progress(f"  {len(found.knots)} knots: {self._in_words(found)}")
            change = np.inf
            if last and last.kind == found.kind:
                change = abs(found.value - found.margin_cost - last.value + last.margin_cost)
            elif earlier and not last and earlier.kind == found.kind:
                change = earlier.change
            found = replace(found, change=change if refine else 0.0)
            is_dear = found.margin_cost > allowed / 5 and self._margin > 1e-8 * self._span
            if is_dear:
                self._margin = max(
                    self._margin * allowed / 10 / found.margin_cost, 1e-8 * self._span
                )
            knots = finer_knots(found.optimum, [found.knots[-1]]) if refine else found.knots
            # Beside a large penalty, the control settles long after the objective.
            is_steady = change <= accuracy * abs(found.value) / 2
            most = _MOST_UNKNOWNS / (3 if is_steady and not is_dear else 1)
            enough = _ROUGHLY * max(found.scale, found.value) if self.asked.segments else 0.0
            if found.change <= max(allowed, enough) / 2 and not is_dear:
                break
            if last and len(knots) > max(most / len(self.model.heaters), 60):
                obstacle = _TOO_MANY.format(len(found.knots), change / (abs(found.value) or 1))
                return replace(found, obstacle=obstacle if change > allowed / 2 else None)
            if self.model.nonlinear and last and change > max(0.7 * last.change, 5 * allowed):
                return replace(found, obstacle=_CHATTERS)
            last = found
        return found

    def _in_words(self, found: Outcome) -> str:
        if not found.is_met:
            return f"it falls short by {found.value:.5g}"
        name = "objective" if self.asked.minimise == "effort" else self.asked.minimise
        return f"{name} {found.value:.8g}"


def _responses(model: Model, space: Space, level: int) -> Responses:
    if model.nonlinear:  # these import DOLFINx
        from heatmix.solvers.plans.nonlinear import Linearisations
        from heatmix.spaces.mesh_space import MeshSpace

        assert isinstance(space, MeshSpace)
        return Linearisations(model, space)
    coefficients = (*model.equation.coefficients, *(h for _, h in model.boundary.transfers))
    is_steady = not any("t" in each.variables for each in coefficients)
    return Convolutions(model, space, level) if is_steady else Responses(model, space)


def finer_knots(optimum: Optimum, also: Sequence[float], ratio: float = 2) -> Array:
    """Halve the pieces in which the curves bend most, and those that `also` has a time in.

    So are those on which a limit binds, if the longest of them is at most `ratio` times as long.
    """
    program, knots = optimum.program, optimum.plan.knots
    scales, widths = program.scales(optimum.task.span), np.diff(knots)
    u, scales = (each.reshape(-1, len(knots)) for each in (optimum.u, scales))
    chords = (u[:, :-2] * widths[1:] + u[:, 2:] * widths[:-1]) / (widths[1:] + widths[:-1])
    bends = ((u[:, 1:-1] - chords) / np.where(scales, scales, np.inf)[:, 1:-1]) ** 2
    shares = np.convolve(bends.sum(axis=0), [1, 1]) * widths
    ranked = np.sort(shares)
    is_split = shares >= ranked[np.searchsorted(np.cumsum(ranked), ranked.sum() / 50)]
    is_split[np.searchsorted(knots[1:-1], also)] = True
    # A long piece cannot ride a limit, however little the curve bends there.
    active = (each.means.times[each.masses.any(axis=1)] for each in optimum.multipliers.values())
    riding = np.searchsorted(knots[1:-1], np.concatenate([also, *active]))
    is_split[riding] |= widths[riding] > widths[riding].max(initial=0) / ratio
    return broadcast(divided(knots, 1 + (is_split & (widths > 1e-6 * knots[-1]))))
