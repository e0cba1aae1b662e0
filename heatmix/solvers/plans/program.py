"""The best curves on given knots: a cone program, whose limits are added where they are broken.

The limits are linear in the curves, and a reach in the mean square is a second-order cone. A *cut*
is a limit at one place and one time. Each round scans the whole state, and adds the worst cuts.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from heatmix.arrays import Array, Indices
from heatmix.elements.basis import Basis
from heatmix.elements.contraction import along
from heatmix.elements.curve_space import CurveSpace
from heatmix.elements.family import Family
from heatmix.elements.field import Field
from heatmix.elements.nodes import merged
from heatmix.errors import SolverError
from heatmix.expressions.expression import Expression
from heatmix.expressions.sampling import subsampled
from heatmix.model.outputs import Trajectory
from heatmix.model.plan import SAME_TIME, Means, Multiplier, Plan
from heatmix.model.support import Support
from heatmix.optimiser import cone
from heatmix.optimiser.cone import InCone
from heatmix.runtime.ranks import broadcast
from heatmix.solvers.plans.responses import DEGREE, Responses, Sensitivity
from heatmix.solvers.plans.watch import Watch, marks_of, radau_rule
from heatmix.spaces.integrals import integral

NOISE = 1e-4
"""An excess below this share of the range may be the grid's, as if a body starts on its limit."""
_MOST_ROUNDS = 200
_SAMPLES = 8  # times in each step
# Beside the peaks of the excess, one round adds so many cuts that are spread over time.
_SPREAD = 12
# In the program's units, a multiplier below this is that of a constraint which is not active.
_INACTIVE = 1e-8


@dataclass(frozen=True)
class Task:
    """What one program minimises, and how it treats the limits. Temperatures are in degrees."""

    goal: str
    """The "effort" or "energy"; or the "miss" beyond the reach; or the "excess" over the limits."""
    span: float
    """About the range of the temperature."""
    margin: float
    """How far inside its limit a cut is laid. A tenth of it is let pass outside."""
    easing: Mapping[Watch, float] = field(default_factory=dict)
    """The room that is given to limits that conflict."""
    epsilon: float | None = None
    """The penalty on the miss at T, if there is one. It takes the place of a reach."""
    averaged: bool = False
    """Whether the limits hold only in the mean under hats, which makes their multipliers smooth."""
    anchor: tuple[Plan, float] | None = None
    """A plan to stay near, once it is stretched to this horizon, and the weight on that."""


@dataclass(frozen=True)
class Optimum:
    program: "Program"
    task: Task
    u: Array
    value: float
    """The objective. With a "miss" or an "excess" it is in degrees."""
    multipliers: dict[Watch, Multiplier]
    reach_price: float
    """What a degree more of a reach in the mean square would take off the objective."""

    @cached_property
    def plan(self) -> Plan:
        return self.program.curves.plan(self.u)

    @cached_property
    def state(self) -> Field:
        return self.program.state(self.u)

    @property
    def margin_cost(self) -> float:
        """What the margins add to the objective."""
        prices = (watch.fineness * each.masses.sum() for watch, each in self.multipliers.items())
        return float(self.task.margin * (self.reach_price + sum(prices)))


class _Cuts:
    """Those of one inequality, as the numbers of a mean and of a place."""

    def __init__(self, program: "Program", watch: Watch, means: Means) -> None:
        self.watch, self.means, self._times = watch, means, program.times
        self._matrix = sparse.csr_array(means.matrix(program.times, program.weights))
        self.state = program.sensitivity.averaged(self._matrix)
        self._table = program.sensitivity.shapes.at(watch.places)
        self.when = np.abs(means.times[:, None] - watch.active[0]).argmin(axis=0)
        self.where = watch.active[1]
        self._add(self.when[:0], self.where[:0])

    def _add(self, when: Indices, where: Indices) -> None:
        pairs = [np.append(self.when, when), np.append(self.where, where)]
        self.when, self.where = np.unique(pairs, axis=1)

    def _ceiling(self, places: Indices) -> Array:
        return along(self._matrix, self.watch.ceiling(places, self._times), 0)

    def rows(self) -> Array:
        """The excess at each cut."""
        rows = self.watch.side.sign * self.state.rows(self.when, self._table[:, self.where].T)
        ceiling = np.broadcast_to(self._ceiling(self.where), (len(self.means.times), len(rows)))
        rows[:, -1] -= ceiling[self.when, np.arange(len(rows))]
        return rows

    def extend(self, u: Array, allowed: float, everywhere: bool) -> bool:
        """Add cuts where the excess is over what is allowed, and tell whether any were new."""
        state, count = self.watch.side.sign * self.state.state(u), len(self.when)
        excess, places = self.watch.worst(
            lambda chosen: state @ self._table[:, chosen] - self._ceiling(chosen), everywhere
        )
        over, around = np.flatnonzero(excess > allowed), np.pad(excess, 1, constant_values=-np.inf)
        peaks = over[excess[over] >= np.maximum(around[over], around[over + 2])]
        new = np.append(peaks, subsampled(over, _SPREAD))
        self._add(new, places[new])
        return len(self.when) > count

    def multiplier(self, masses: Array) -> Multiplier:
        """The active cuts are noted too, as the start of the next program."""
        when, where = self.when[active := masses > 0], self.where[active]
        self.watch.active = self.means.times[when], where
        places, column = np.unique(where, return_inverse=True)
        table = np.zeros((len(self.means.times), len(places)))
        table[when, column] = masses[active]
        return Multiplier(self.watch.side, self.means, self.watch.places.x[places], table)


class Program:
    """Its rows act on the unknowns u and a last one that is 1. The state is known at `times`."""

    def __init__(
        self, responses: Responses, watches: list[Watch], curves: CurveSpace, steps: Array
    ) -> None:
        self._responses, self._asked = responses, responses.model.asked
        self.watches, self.curves, self.steps = watches, curves, steps
        self.times, self.weights = radau_rule(steps, _SAMPLES)
        self.sensitivity: Sensitivity = responses.on(curves, steps, self.times)

    def on(self, knots: Array, steps: Array) -> "Program":
        return Program(self._responses, self.watches, replace(self.curves, knots=knots), steps)

    def state(self, u: Array) -> Field:
        time, unit = Basis(Family("discontinuous", DEGREE), self.steps), np.array([0.0, 1.0])
        points, weights = radau_rule(unit, _SAMPLES)
        roots = np.sqrt(np.append(weights[:-1], 1e8))  # a projection that keeps each step's end
        to_nodes = np.linalg.pinv(roots[:, None] * Basis(time.family, unit).table(points)) * roots
        nodal = to_nodes @ self.sensitivity.state(u).reshape(time.cells, _SAMPLES, -1)
        shapes = self.sensitivity.shapes
        coefficients = along(nodal.reshape(time.size, -1), shapes.coefficients, 0)
        return Field(shapes.space.basis, time, coefficients)

    def _squared_miss(self, support: Support, aim: Expression, weights: Array) -> Array:
        """The form of ‖y − aim‖² over a support, summed over the times with these weights."""
        grams, form = self.sensitivity.shapes.grams(support, aim), np.zeros(())
        for i in np.flatnonzero(weights).tolist():
            gram = grams.at(self.times[i])
            rows = self.sensitivity.rows(i, np.eye(len(gram) - 1))
            rows = np.vstack([rows, np.eye(1, rows.shape[1], rows.shape[1] - 1)])
            form = form + weights[i] * rows.T @ gram @ rows
        return form

    @cached_property
    def final_form(self) -> Array:
        at_end, target = 1.0 * (self.times == self.times[-1]), self.curves.model.target
        return np.sum([self._squared_miss(s, target, at_end) for s in self._asked.reach_on], axis=0)

    @cached_property
    def measure(self) -> float:
        """The size of where the miss at T counts."""
        grams, target = self.sensitivity.shapes.grams, self.curves.model.target
        return sum(grams(support, target).measure for support in self._asked.reach_on)

    @cached_property
    def radius(self) -> float | None:
        return (self._asked.reach or self._asked.reach_rms) and self._asked.radius(self.measure)

    @cached_property
    def _tracking_forms(self) -> dict[str, Array]:
        tracked = (each for each in self.curves.model.outputs if isinstance(each, Trajectory))
        return {o.figure: self._squared_miss(o.support, o.profile, self.weights) for o in tracked}

    def misses(self, u: Array) -> tuple[float | None, dict[str, float]]:
        """‖Oy − w‖ at T if anything is asked of it, and of each tracking by its figure."""

        def norm(form: Array) -> float:
            return float(abs(np.append(u, 1) @ form @ np.append(u, 1)) ** 0.5)

        tracked = {figure: norm(form) for figure, form in self._tracking_forms.items()}
        return norm(self.final_form) if self._asked.steers else None, tracked

    def passes(self) -> Array:
        """When the state comes nearest to the target, with all heaters at either bound."""
        grams, target, found = self.sensitivity.shapes.grams, self.curves.model.target, []
        gram = sum(grams(support, target).at(0.0) for support in self._asked.reach_on)
        for bound in self.curves.bounds:
            state = self.sensitivity.state(np.nan_to_num(bound, posinf=0, neginf=0))
            state = np.pad(state, ((0, 0), (0, 1)), constant_values=1)
            misses = np.abs(np.sum(state @ gram * state, axis=1))
            # The second term is above the rounding errors of a state that has settled.
            dips = (misses[1:-1] <= misses[2:]) & (misses[1:-1] < misses[:-2] - 1e-9 * misses.max())
            found.append(self.times[1:-1][dips])
        return np.asarray(broadcast(np.concatenate(found)))

    def penalties(self, epsilon: float | None) -> list[Array]:
        """The forms whose halves are added to the effort or the energy."""
        final = [self.final_form / epsilon] if epsilon and epsilon < np.inf else []
        forms = list(self._tracking_forms.values())
        return [*final, np.sum(forms, axis=0) / self._asked.tracking_epsilon] if forms else final

    @cached_property
    def energies(self) -> Array:
        """The priced energy of each unknown."""
        model = self.curves.model
        powers = [
            [heater.price * sum(integral(model.domain, f, (s,)) for s, f in heater.unit_loads)]
            for heater in model.heaters.values()
        ]
        return self.curves.moments(np.array(powers))

    def objective(self, task: Task, u: Array) -> float:
        own = self.energies @ u if task.goal == "energy" else u @ self.curves.mass @ u / 2
        whole = np.append(u, 1)
        return float(own + sum(whole @ form @ whole for form in self.penalties(task.epsilon)) / 2)

    def scales(self, span: float) -> Array:
        """For each unknown, about the size at which its heater moves the temperature so far."""
        curves, (lower, upper) = self.curves, self.curves.bounds
        heaters, when = curves.spread(np.arange(len(curves.ends))), np.arange(len(self.times))
        units = (1.0 * (heaters == k) for k in np.unique(heaters))
        gains = [self.sensitivity.rises(u, subsampled(when, 8)).max() + 1e-300 for u in units]
        sizes = np.minimum(span / curves.spread(gains), np.maximum(np.abs(lower), np.abs(upper)))
        # Where the weight is large, the curve is small.
        cheapness = np.sqrt(curves.moments(np.ones((len(gains), 1))) / curves.mass.diagonal())
        cheapest = curves.spread([cheapness[heaters == k].max() for k in range(len(gains))])
        return np.asarray(np.where(lower < upper, sizes * cheapness / cheapest, 0))

    def solve(self, task: Task) -> Optimum | None:
        """None if no curves meet the constraints."""
        watches = [w for w in self.watches if task.goal != "excess" or not w.is_band]
        # With more hats than the curves have knots, the multipliers would oscillate.
        nodes = merged(self.curves.knots, marks_of(self.curves.model, self.steps[-1]))
        cuts = [_Cuts(self, w, w.means(nodes, self.times, task.averaged)) for w in watches]
        relaxed = _Relaxation(self, task)
        for _ in range(_MOST_ROUNDS):
            if (found := relaxed.solve(cuts)) is None:
                for each in cuts:  # the search for the conflict starts from these
                    each.multiplier(np.ones(len(each.when)))
                return None
            u, beyond, masses, reach_price = found
            room = [relaxed.room(w, beyond) + task.margin * w.fineness / 10 for w in watches]
            if not any(
                any([each.extend(u, r, everywhere) for each, r in zip(cuts, room, strict=True)])  # noqa: C419
                for everywhere in (False, True)
            ):
                value = beyond if task.goal in ("miss", "excess") else self.objective(task, u)
                multipliers = {c.watch: c.multiplier(m) for c, m in zip(cuts, masses, strict=True)}
                return Optimum(self, task, u, broadcast(value), multipliers, reach_price)
        raise SolverError(
            f"the places where the limits bind did not settle in {_MOST_ROUNDS} rounds"
        )


class _Relaxation:
    """The program with some of its cuts, in unknowns of size 1.

    They are x, where u = offset + scale × x; then s, the miss or the excess as a share of the span;
    and then the residuals whose squares are the penalties.
    """

    def __init__(self, program: Program, task: Task) -> None:
        curves, self._task = program.curves, task
        self._bounds, self._scales = curves.bounds, program.scales(task.span)
        self._offset = np.where(self._scales > 0, 0, np.clip(0, *self._bounds))
        self._n = n = len(self._scales)
        scaling, is_soft = sparse.diags_array(self._scales), task.goal in ("miss", "excess")
        mass = scaling @ curves.mass @ scaling
        effort = float(mass.diagonal().sum()) or 1.0
        self._unit, linear = task.span, np.zeros(n)
        # Where the objective is linear, a trace of effort picks one of the best curves.
        share = task.margin / task.span
        if task.goal == "effort":
            self._unit, share, linear = effort, 1.0, scaling @ (curves.mass @ self._offset) / effort
        elif task.goal == "energy":
            self._unit = float(np.abs(program.energies) @ self._scales) or 1.0
            linear = program.energies * self._scales / self._unit
        if task.anchor:
            (plan, stiffness), ends = task.anchor, np.repeat(curves.knots, 2)[1:-1]
            inside = ends * (1 + np.resize([SAME_TIME, -SAME_TIME], len(ends)))
            near = curves.unknowns(plan.at(inside * plan.knots[-1] / ends[-1])) - self._offset
            share += stiffness
            linear = linear - stiffness / effort * (scaling @ (curves.mass @ near))
        forms = [] if is_soft else program.penalties(task.epsilon)
        roots = np.vstack([np.zeros((0, n + 1)), *(self._root(f / self._unit) for f in forms)])
        idle = sparse.diags_array(1.0 * (self._scales == 0))
        blocks = share / effort * mass + idle, [[0.0 if is_soft else 1.0]], np.eye(len(roots))
        self._p = sparse.block_diag(blocks, "csc")
        self._q = np.concatenate([linear, [1.0 if is_soft else 0.0], np.zeros(len(roots))])
        a, b = curves.constraints()
        reach = program.radius or curves.model.asked.reach_max or 0.0
        least = reach / task.span if task.goal == "miss" else 0.0 if is_soft else 1.0
        residuals = np.hstack([roots[:, :-1], np.zeros((len(roots), 1)), -np.eye(len(roots))])
        self._fixed = [
            cone.within(a @ scaling, b - a @ self._offset),
            InCone(cone.NOT_NEGATIVE, -np.eye(1, n + 1, n), np.array([least])),
            InCone(cone.ZERO, residuals, -roots[:, -1]),
        ]
        self._has_ball = bool(program.radius) and task.goal != "excess" and not task.epsilon
        if program.radius and self._has_ball:
            root = self._root(program.final_form / (program.measure * task.span**2))
            radius = np.append(np.zeros(n), (program.radius - task.margin) / task.span)
            soft = np.eye(len(root) + 1, 1)[:, 0] * (task.goal == "miss")
            self._fixed.append(self._block(cone.BALL, -np.vstack([radius, root]), soft))

    def _substituted(self, rows: Array) -> Array:
        return np.column_stack([rows[:, :-1] * self._scales, rows @ np.append(self._offset, 1)])

    def _root(self, form: Array) -> Array:
        squares, vectors = np.linalg.eigh(self._substituted(self._substituted(form).T))
        kept = squares > 1e-15 * squares[-1]
        return np.asarray(broadcast(np.sqrt(squares[kept, None]) * vectors[:, kept].T))

    def _block(self, kind: type, rows: Array, soft: Array) -> InCone:
        """soft × s less the rows lies in a cone."""
        return InCone(kind, np.column_stack([rows[:, :-1], -1.0 * soft]), -rows[:, -1])

    def room(self, watch: Watch, beyond: float) -> float:
        """The excess that an inequality may have, if s is so many degrees."""
        is_soft = self._task.goal == ("miss" if watch.is_band else "excess")
        return self._task.easing.get(watch, 0.0) + (beyond if is_soft else 0.0)

    def solve(self, cuts: list[_Cuts]) -> tuple[Array, float, list[Array], float] | None:
        """u, s in degrees, and the multipliers of the cuts and of the reach."""
        task, blocks = self._task, []
        for each in cuts:
            rows, eased = self._substituted(each.rows()), self.room(each.watch, 0.0)
            rows[:, -1] += (0 if task.averaged else task.margin * each.watch.fineness) - eased
            # What the heaters do to a place that their heat has not reached is the grid's error.
            noise = 10 * NOISE * task.span * each.watch.fineness
            reaches = np.abs(rows[:, :-1]).sum(axis=1)
            if len(weak := np.flatnonzero(reaches < 3 * noise)):
                elsewhere = each.state.rises(self._scales, each.when[weak])
                rows[weak[reaches[weak] <= elsewhere / 3], -1] -= noise
            soft = np.full(len(rows), self.room(each.watch, 1.0) - eased)
            blocks.append(self._block(cone.NOT_NEGATIVE, rows / task.span, soft))
        if (found := cone.minimise(self._p, self._q, [*blocks, *self._fixed])) is None:
            return None
        x, multipliers = found
        u = self._offset + self._scales * x[: self._n]
        prices = [np.where(z > _INACTIVE, z * self._unit / task.span, 0) for z in multipliers]
        reach_price = float(prices[-1][0]) if self._has_ball else 0.0
        # An interior point only comes near a bound, and slowest if nothing asks for any heat.
        is_idle = (
            len(x) == self._n + 1 and not reach_price and not any(map(np.any, prices[: len(cuts)]))
        )
        for level in (*self._bounds, 0):
            u = np.where(np.abs(u - level) < (1e-4 if is_idle else 1e-7) * self._scales, level, u)
        return np.clip(u, *self._bounds), task.span * x[self._n], prices[: len(cuts)], reach_price
