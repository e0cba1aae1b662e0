"""A free field within limits, by the dual problem with the limits' multipliers as more outputs.

The multipliers have a sign, so the dual is maximised by L-BFGS-B. They are hats in time at a set
of places, which grows wherever a limit is still broken. A reach δ takes δ‖z‖ off the dual.
"""

from dataclasses import dataclass, replace
from functools import partial
from math import hypot

import numpy as np
from scipy.optimize import Bounds, minimize

from heatmix.arrays import Array, Indices
from heatmix.elements.basis import Basis
from heatmix.errors import InputError
from heatmix.expressions.expression import ONE
from heatmix.expressions.sampling import subsampled
from heatmix.formulations.scheme import Scheme
from heatmix.model.model import Model
from heatmix.model.outputs import FinalState
from heatmix.model.plan import SAME_TIME, Multiplier
from heatmix.model.scales import gramian_size
from heatmix.optimiser.dual import Dual, DualData, Iterate
from heatmix.optimiser.minimiser import Minimiser
from heatmix.runtime.libraries import WORLD
from heatmix.runtime.ranks import allgather, allreduce, broadcast, share
from heatmix.solvers.plans.watch import Watch, radau_rule, span_of, watches_of
from heatmix.solvers.product.system import ProductSystem
from heatmix.solvers.system import SolveResult
from heatmix.spaces.build import space_of
from heatmix.spaces.integrals import integral
from heatmix.spaces.space import Space

_MOST_ROUNDS, _MOST_ITERATIONS = 25, 1500
_REDUCTION = 1e-7  # a reduced model's relative residual
_HOPELESS = 0.005  # an excess of this share of the range, once the iterations are spent
_NEW_PLACES = 300
# The share of the accuracy that each of the dual's residuals may use.
_SHARE = 0.1


class _LimitValues:
    """An `Observer` of sign × y, in the means and at the places that an inequality is held to."""

    spans_time, is_euclidean = False, True

    def __init__(self, space: Space, time: Basis, watch: Watch) -> None:
        self._space, self.watch = space, watch
        self._times, weights = radau_rule(time.nodes, time.degree + 1)
        self.means = watch.means(time.nodes, self._times, averaged=True)
        self._matrix = self.means.matrix(self._times, weights)
        before = self._times * (1 - SAME_TIME / 100)
        self._table = watch.side.sign * self._matrix @ time.matrix(before)
        # With these factors, the sum of squares is an integral over time.
        lengths = np.append(self.means.areas, [weights.mean()] * len(self.means.instants))
        self._roots = np.sqrt(lengths)[:, None]
        self.places, self.masses = np.zeros(0, np.intp), np.zeros((len(self._table), 0))
        self._loads, self.size = np.zeros((0, *space.shape)), 0

    def _ceiling(self, places: Indices) -> Array:
        return np.asarray(self._matrix @ self.watch.ceiling(places, self._times))

    def extend(self, coefficients: Array, allowed: float) -> bool:
        """Add places where a state's excess is over what is allowed, and tell if there were any."""
        watch, in_means = self.watch, np.tensordot(self._table, coefficients, 1)
        values = watch.places.values(self._space.basis, in_means)
        excess, worst = watch.worst(lambda chosen: values[:, chosen] - self._ceiling(chosen), True)
        broken = (values[:, watch.suspects] - self._ceiling(watch.suspects)).max(axis=0) > allowed
        candidates = worst[excess > allowed], watch.suspects[broadcast(broken)]
        new = [subsampled(np.setdiff1d(each, self.places), _NEW_PLACES) for each in candidates]
        if not len(added := np.union1d(*new)):
            return False
        loads = watch.side.limit.loads(self._space.point_loads, watch.places.x[added])
        self.places = np.append(self.places, added)
        self._loads = np.concatenate([self._loads, loads])
        self.masses = np.pad(self.masses, ((0, 0), (0, len(added))))
        self.size = len(self._mine(self.masses))
        return True

    def _mine(self, values: Array) -> Array:
        return np.broadcast_to(values, self.masses.shape).ravel()[share(self.masses.size)]

    def targets(self) -> Array:
        return self._mine(self._roots * self._ceiling(self.places))

    def z(self) -> Array:
        return self._mine(-self.masses / self._roots)

    def in_degrees(self, values: Array) -> Array:
        return np.asarray(allgather(values).reshape(self.masses.shape) / self._roots)

    def masses_of(self, z: Array) -> Array:
        return np.asarray(-self.in_degrees(z) * self._roots**2)

    def gram(self, values: Array) -> Array:
        return values

    def observe(self, state: Array) -> Array:
        axes = range(1, state.ndim)
        curves = allreduce(np.tensordot(state, self._loads, (axes, axes)))
        return self._mine(self._roots * (self._table @ curves))

    def load(self, values: Array) -> Array:
        return np.tensordot(-self._table.T @ self.masses_of(values), self._loads, 1)

    def multiplier(self) -> Multiplier:
        used = self.masses.any(axis=0)
        x = self.watch.places.x[self.places[used]]
        return Multiplier(self.watch.side, self.means, x, self.masses[:, used])


@dataclass(frozen=True)
class FieldOptimum:
    result: SolveResult
    epsilon: float
    """On y(T), which for a reach is the one that meets it."""
    multipliers: list[Multiplier]
    reach_price: float
    is_met: bool
    """False if the dual seemed to have no maximum, as it has none for what cannot be done."""
    is_settled: bool


def solve_field(model: Model, scheme: Scheme, accuracy: float) -> FieldOptimum:
    """`accuracy` is the relative error that the objective may have."""
    first, *others = model.outputs
    if isinstance(first, FinalState):
        parts = enumerate(model.asked.reach_on)
        finals = (replace(first, support=support, figure=f"part {i}") for i, support in parts)
        model = replace(model, outputs=(*finals, *others))
    space, time = space_of(model, scheme), scheme.adjoint_bases[-1]
    watches = watches_of(model, space, scheme)
    if not model.nonlinear:
        return LimitedSystem(space, time, watches, accuracy).solve_within()
    from heatmix.solvers.plans.nonlinear import NonlinearLimitedSystem  # it imports DOLFINx

    return NonlinearLimitedSystem(space, time, watches, accuracy).solve_within()


class LimitedSystem(ProductSystem):
    def __init__(self, space: Space, time: Basis, watches: list[Watch], accuracy: float) -> None:
        super().__init__(space, time, {})
        if allreduce(sum(not each.is_euclidean for each in self._outputs)):
            raise InputError(
                "beside limits on a free field, the edge of tracking.region or control.reach_on "
                "may not cut cells; give a box on a box, or a group on a mesh"
            )
        self._accuracy = accuracy
        self._limits = [_LimitValues(space, time, watch) for watch in watches]
        self._finals = [isinstance(each, FinalState) for each in space.model.outputs]

    def _improve(self, found: Iterate, load: Array) -> bool:
        """Make the evolution right for an iterate, and tell whether that changed it."""
        backward = self.dual.evolution.improve_adjoint(load, _REDUCTION)
        return self.dual.evolution.improve_state(found.loads, _REDUCTION) or backward

    def solve_within(self) -> FieldOptimum:
        model = self._space.model
        asked = self._space.model.asked
        given = self._given(self._space.model)
        measure = integral(model.domain, ONE, asked.reach_on) / model.domain.depth
        radius = (asked.radius(measure) or 0) * measure**0.5
        reach = max(radius**2 - np.dot(given.unresolved, self._finals), 0) ** 0.5
        self.dual.evolution.improve_state(loads := self.data(model, 1.0).loads, _REDUCTION)
        free = self._field(self.dual.evolution.state(loads))
        span, own = span_of(model, [each.watch for each in self._limits], free), self.dual.size
        z, is_met = np.zeros(own), True
        most = 6 if model.nonlinear else 1  # rounds, if the dual is not maximised
        for count in range(1, _MOST_ROUNDS + 1):
            limits = [each for each in self._limits if len(each.places)]
            ascent = self._ascent(limits, reach if radius else None, is_met)
            found = ascent.run(np.concatenate([z[:own], *(each.z() for each in limits)]), span)
            if is_met and not ascent.is_settled and ascent.shortfall > _HOPELESS * span:
                ascent, is_met = self._ascent(limits, reach if radius else None, False), False
                found = ascent.run(0 * found.z, span)
            z, dual, state = found.z, ascent.dual, self._space.coefficients(found.state)
            for each, part in zip(limits, dual.split(z)[len(self._outputs) :], strict=True):
                each.masses = each.masses_of(part)
            if count == _MOST_ROUNDS or (count > most and not (is_met and ascent.is_settled)):
                break
            changes = [self._improve(found, dual.load(z))]
            changes += [each.extend(state, 2 * ascent.allowed) for each in self._limits]
            if not any(changes):
                break
        # The check takes z from the state, so z is solved for exactly, with the multipliers fixed.
        penalties = np.append(ascent.penalties[:own], 1e4 * ascent.gains[own:])
        targets = np.append(given.targets, (found.observed + penalties * z)[own:])
        data = DualData(ascent.data.loads, targets, penalties)
        found = Minimiser(dual, {}).solve(data, self._accuracy**0.5, z)
        result = self._result(given, replace(found, observed=found.observed[:own]))
        norms = dict(result.norms)
        final_norm = hypot(*(norms.pop(f"part {i}") for i in range(sum(self._finals))))
        result = replace(result, final_norm=final_norm if asked.steers else None, norms=norms)
        epsilon = float(allgather(penalties[:1])[0]) if asked.epsilon or radius else np.inf
        multipliers, price = [each.multiplier() for each in limits], radius * measure**0.5 / epsilon
        return FieldOptimum(result, epsilon, multipliers, price, is_met, ascent.is_settled)

    def _ascent(self, limits: list[_LimitValues], reach: float | None, is_met: bool) -> "_Ascent":
        """What cannot be met is penalised instead: the reach lightly, and the limits heavily."""
        model, asked = self._space.model, self._space.model.asked
        dual = Dual(self.dual.evolution, self.dual.inputs, [*self._outputs, *limits])
        own = self.data(model, 1.0)
        on_end = asked.epsilon or (1e12 * gramian_size(model) if reach is None else 0.0)
        penalties = [
            on_end if is_final else asked.tracking_epsilon or 0 for is_final in self._finals
        ]
        targets = np.concatenate([own.targets, *(each.targets() for each in limits)])
        data = DualData(own.loads, targets, dual.spread([*penalties, *[0.0] * len(limits)]))
        is_final = dual.spread([*self._finals, *[False] * len(limits)])
        ascent = _Ascent(dual, data, limits, is_final, self._accuracy * _SHARE)
        if is_met:
            ascent.reach = reach or 0.0
        else:
            is_reach = dual.spread([*self._finals, *(each.watch.is_band for each in limits)])
            soft = np.where(is_reach, 1e-3, 1e-8) * ascent.gains
            ascent.data = replace(data, penalties=np.where(data.penalties, data.penalties, soft))
            ascent.most_iterations //= 5
        return ascent


class _Ascent:
    """One run of L-BFGS-B. Every rank holds all of its unknowns, which are z scaled by output."""

    def __init__(
        self, dual: Dual, data: DualData, limits: list[_LimitValues], is_final: Array, share: float
    ) -> None:
        """Each part of the duality gap may be this `share` of the effort."""
        self.dual, self.data, self._limits = dual, data, limits
        self._is_final, self._share = is_final, share
        self._mine = slice(
            first := sum(WORLD.allgather(dual.size)[: WORLD.rank]), first + dual.size
        )
        numbers = dual.spread(range(len(dual.outputs)))
        self._is_limit = numbers >= len(dual.outputs) - len(limits)
        groups = np.where(is_final, 0, numbers)
        self.gains = np.array([self._gain(groups == i) for i in range(len(dual.outputs))])[groups]
        """For each output, about the largest eigenvalue of its Gramian."""
        self.reach = self.allowed = self.shortfall = 0.0
        """The last two are in degrees: the excess that is let pass, and that which is left."""
        self.penalties, self.is_settled = data.penalties, False
        self._is_unbounded, self.most_iterations = False, _MOST_ITERATIONS

    def _gain(self, mask: Array) -> float:
        dual, z = self.dual, mask * (1 + np.sin(np.arange(len(mask))))
        for _ in range(3):
            dual.evolution.improve_adjoint(dual.load(z), 1e-2)
            dual.evolution.improve_state(dual.linear_loads(z, dual.unclipped()), 1e-2)
            z = mask * dual.gramian(z / (dual.dot(z, z) ** 0.5 or 1), dual.unclipped())
        return broadcast(float(dual.dot(z, z) ** 0.5)) or 1e-300

    def run(self, z: Array, span: float) -> Iterate:
        dual, data = self.dual, self.data
        now, curvatures = dual.iterate(z, data.loads), self.gains + data.penalties
        miss = np.minimum(data.targets - now.observed, np.where(self._is_limit, 0, np.inf))
        unit = max(now.cost**2, dual.dot(miss, miss / curvatures), 1e-300)
        scales = np.sqrt(unit / curvatures)

        def negated(x: Array) -> tuple[float, Array]:
            nonlocal now
            now = dual.iterate(z := x[self._mine] * scales, data.loads)
            # ‖z‖ is rounded off at zero, where the reach does not bind.
            rounding = 1e-3 * self._share * unit / (self.reach or 1)
            size = np.hypot(dual.dot(z * self._is_final, z) ** 0.5, rounding)
            self.penalties = data.penalties + self.reach / size * self._is_final
            miss = data.targets - now.observed
            value = now.cost**2 / 2 + dual.dot(z, miss - data.penalties * z / 2) - self.reach * size
            # At a maximum, the dual equals the objective of its control.
            objective = (now.cost**2 + dual.dot(z, data.penalties * z)) / 2
            self._is_unbounded = broadcast(bool(value > 100 * objective > 0))
            residual = miss - self.penalties * z
            self._judge(z, residual, self._share * max(now.cost**2 / 2, 1e-12 * unit), span)
            if self.reach:  # the share of the miss that is beyond the reach
                beyond = 1 - self.reach / (
                    dual.dot(miss * self._is_final, miss) ** 0.5 or self.reach
                )
                self.shortfall = broadcast(max(self.shortfall, beyond * span / 10))
            return broadcast((-value / unit, allgather(-residual * scales / unit)))

        def stop(_: Array) -> None:
            if self.is_settled or self._is_unbounded:
                raise StopIteration

        if self.reach and not dual.dot(z * self._is_final, z):
            z = z + self._is_final * miss / curvatures
        bounds = Bounds(-np.inf, allgather(np.where(self._is_limit, 0, np.inf)))
        options = {"maxcor": 12, "ftol": 0, "gtol": 0, "maxiter": self.most_iterations}
        method = partial(minimize, method="L-BFGS-B", jac=True, bounds=bounds, options=options)
        negated(method(negated, allgather(z / scales), callback=stop).x)
        return now

    def _judge(self, z: Array, residual: Array, gap: float, span: float) -> None:
        """It is settled once each part of the duality gap is within `gap`, with no excess."""
        dual, own = self.dual, len(self.dual.outputs) - len(self._limits)
        parts = list(
            zip(self._limits, dual.split(z)[own:], dual.split(residual)[own:], strict=True)
        )
        mass = sum(each.masses_of(part).sum() for each, part, _ in parts)
        self.shortfall = max((-each.in_degrees(left).min() for each, _, left in parts), default=0)
        self.allowed = min(self._share * span, gap / (mass or 1e-300))
        others = np.where(self._is_limit, 0, residual)
        unmet = dual.dot(others, others / np.where(self._is_limit, 1, self.penalties))
        if self.reach:
            unmet += abs(dual.dot(z * self._is_final, residual))
        room = dual.dot(np.abs(z) * self._is_limit, np.abs(residual))
        self.is_settled = broadcast(
            bool(self.shortfall <= self.allowed and max(unmet, room) <= gap)
        )
