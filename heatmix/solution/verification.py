"""What a check finds out about an answer."""

from dataclasses import dataclass

from heatmix.arrays import Array


@dataclass(frozen=True)
class History:
    """‖y(t)‖ in the simulation, with the control and without."""

    times: Array
    controlled: Array
    free: Array


@dataclass(frozen=True)
class Gap:
    """The root of the duality gap, in the units of the cost."""

    measured: float
    simulation_error: float
    """The simulations' own share, estimated."""
    due_to_time: float
    """On a mesh, what would remain if the solve's space were exact."""

    def relative_bound(self, cost: float) -> float | None:
        """A bound on ‖ρ₀(v − v*)‖/‖ρ₀v*‖, or None if the gap is as large as the cost."""
        error = self.measured + self.simulation_error
        if error == 0:
            return 0.0
        return error / (cost - error) if error < cost else None


@dataclass(frozen=True)
class Verification:
    simulated_final_norm: float
    free_final_norm: float
    initial_norm: float
    final_error: float
    """The estimated error of the simulated final state."""
    gap: Gap | None
    """None for ε = 0."""
    history: History

    def errors(self, cost: float) -> tuple[float, float]:
        """What the tolerance is held against, and the part of that due to the simulation alone.

        Where there is no bound the first is still a finite measure of progress, and above 1.
        """
        if self.gap is None:
            scale = max(self.initial_norm, self.free_final_norm) or 1.0
            return (self.simulated_final_norm + self.final_error) / scale, self.final_error / scale
        bound, scale = self.gap.relative_bound(cost), cost or 1e-300
        if bound is None:
            return 1e3 * (
                self.gap.measured + self.gap.simulation_error
            ) / scale, 1e3 * self.gap.simulation_error / scale
        return bound, bound and bound * self.gap.simulation_error / (
            self.gap.measured + self.gap.simulation_error
        )
