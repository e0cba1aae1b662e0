"""The heaters' curves on common knots, as one vector of unknowns u."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy import sparse

from heatmix.arrays import Array, SparseArray
from heatmix.expressions.expression import ZERO
from heatmix.model.model import Model
from heatmix.model.plan import SAME_TIME, Plan

# Where ρ₀⁻² is below this share of its peak, a curve is held to zero.
_SILENT = 1e-24


@dataclass(frozen=True, eq=False)
class CurveSpace:
    """A curve is continuous and straight between the knots, or constant there."""

    model: Model
    knots: Array
    is_short: bool = False
    """Whether the heaters that have no rate take constant pieces."""

    @cached_property
    def ends(self) -> list[SparseArray]:
        """For each heater, the matrix from its unknowns to its values at the pieces' ends."""
        end = np.arange(2 * len(self.knots) - 2)
        flat = (self.is_short and each.rate == np.inf for each in self.model.heaters.values())
        columns = (end // 2 if is_flat else (end + 1) // 2 for is_flat in flat)
        return [sparse.csr_array((np.ones(len(end)), (end, unknown))) for unknown in columns]

    @cached_property
    def _all_ends(self) -> SparseArray:
        return sparse.block_diag(self.ends, "csr")

    def spread(self, values: list[float] | Array) -> Array:
        """One number for each heater, as one for each of its unknowns."""
        return np.repeat(values, [each.shape[1] for each in self.ends])

    def plan(self, u: Array) -> Plan:
        return Plan(self.knots, (self._all_ends @ u).reshape(len(self.ends), -1, 2))

    def unknowns(self, values: Array) -> Array:
        """The inverse of `plan`, which takes the mean where a curve cannot follow the values."""
        return np.asarray(values.ravel() @ self._all_ends / self._all_ends.sum(axis=0))

    @cached_property
    def rule(self) -> tuple[Array, Array, SparseArray]:
        """Times, their weights, and the matrix from u to the curves then, one after another."""
        (points, weights), widths = leggauss(6), np.diff(self.knots)
        shares, pieces = (points + 1) / 2, len(self.ends) * len(widths)
        table = sparse.kron(sparse.eye_array(pieces), np.transpose([1 - shares, shares]), "csr")
        times = self.knots[:-1, None] + np.outer(widths, shares)
        return times.ravel(), np.outer(widths, weights / 2).ravel(), table @ self._all_ends

    def moments(self, values: Array) -> Array:
        """The integrals against the basis of a function for each heater, given on `rule`."""
        return np.asarray((values * self.rule[1]).ravel() @ self.rule[2])

    @cached_property
    def mass(self) -> SparseArray:
        """The matrix of cost²."""
        (times, weights, table), weight = self.rule, self.model.weight
        prices = [heater.price for heater in self.model.heaters.values()]
        density = weights / np.maximum(weight.profile(times), _SILENT * weight.peak)
        return table.T @ sparse.diags_array(np.outer(prices, density).ravel()) @ table

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """Of each unknown. They are equal for a start, and where the weight silences a curve."""
        heaters, weight = self.model.heaters.values(), self.model.weight
        lower = self.spread([heater.lower for heater in heaters])
        upper = self.spread([heater.upper for heater in heaters])
        firsts = np.cumsum([0, *(each.shape[1] for each in self.ends)])
        for first, heater in zip(firsts, heaters, strict=False):
            if heater.start is not None:
                lower[first] = upper[first] = heater.start
        is_silent = weight.profile(self.knots) < _SILENT * weight.peak
        pieces = np.repeat(is_silent[:-1] | is_silent[1:], 2)
        held = self.unknowns(np.tile(pieces, len(heaters))) > 0
        return np.where(held, 0, lower), np.where(held, 0, upper)

    def _known(self) -> Array:
        """At both ends of each piece, a line that the sum of the known curves stays below."""
        curves = (heater.curve or ZERO for heater in self.model.supplied.values())
        known = sum(curves, ZERO)
        starts = self.knots[:-1, None]
        widths = np.diff(self.knots)[:, None]
        lines = np.union1d(self.model.domain.interfaces(known).planes["t"], self.knots[[0, -1]])
        pulses = ((lines[:-1] + lines[1:]) / 2 - starts) / widths  # which even samples may miss
        even = np.broadcast_to(np.linspace(0, 1, 17), (len(starts), 17))
        shares = np.clip(np.hstack([even, pulses]), SAME_TIME, 1 - SAME_TIME)
        sums = known((), starts + shares * widths) + 0 * shares
        first, last, peak = sums[:, :1], sums[:, 16:17], sums.max(axis=1, keepdims=True)
        lift = (sums - first - shares * (last - first)).max(axis=1, keepdims=True)
        # Across a jump, a sloping line would rise far above the peak.
        is_level = self.is_short | (lift > np.abs(last - first) / 4)
        return np.ravel(np.where(is_level, peak, np.hstack([first, last]) + lift))

    def constraints(self) -> tuple[SparseArray, Array]:
        """A and b of A u ≤ b, for the bounds, the rates and the supply."""
        (lower, upper), widths = self.bounds, np.diff(self.knots)
        identity, rises = sparse.eye_array(len(lower)), self._all_ends[1::2] - self._all_ends[::2]
        room = np.outer([heater.rate for heater in self.model.heaters.values()], widths).ravel()
        supply = self.model.asked.supply - self._known()
        named = zip(self.model.heaters, self.ends, strict=True)
        drawn = sparse.hstack([ends * float(name in self.model.supplied) for name, ends in named])
        rows = sparse.vstack([identity, -identity, rises, -rises, drawn], "csr")
        limits = np.concatenate([upper, -lower, room, room, supply])
        return rows[np.isfinite(limits)], limits[np.isfinite(limits)]
