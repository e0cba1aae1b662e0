"""What a check finds out about a solution."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from heatmix.arrays import Array
from heatmix.model.plan import Multiplier
from heatmix.solution.discrete import DiscreteSolution


@dataclass(frozen=True)
class History:
    """‖y(t)‖ in the simulation, with the control and without."""

    times: Array
    controlled: Array
    free: Array


@dataclass(frozen=True)
class Distance:
    """‖Oy − w‖ in the simulation, with the control and without."""

    controlled: float
    free: float
    free_state: float
    """‖Oy‖ with no control."""
    size: float
    """That of the data, to which an error of the simulation is proportional."""
    measure: float = 0.0
    """For tracking: ∬1 over where it applies."""
    largest: float = 0.0
    """For tracking: the largest size of y − w."""


@dataclass(frozen=True)
class Extreme:
    """Where and when the simulation comes nearest to one side of a limit, or furthest beyond it."""

    excess: float
    at_most: float
    """The largest excess anywhere, with the simulation's own error added."""
    value: float
    time: float
    position: Array


@dataclass(frozen=True)
class Certificate:
    """The multipliers that a solve with limits hands to the check."""

    multipliers: Sequence[Multiplier] = ()
    reach_price: float = 0.0
    """What a degree more of a reach in the mean square would take off the objective."""
    dual: DiscreteSolution | None = None
    """For a bound: the solution whose state and ε give the z that goes with the multipliers."""


@dataclass(frozen=True)
class Gap:
    """The root of the duality gap, in the units of the cost."""

    measured: float
    simulation_error: float
    """The simulations' own share, estimated."""
    due_to_time: float
    """On a mesh, what would remain if the solve's space were exact."""
    scale: float
    """The cost, or if the bounds make that zero, the size of the control that they forbid."""

    @property
    def relative_bound(self) -> float | None:
        """A bound on ‖v − v*‖/‖v*‖, or None if the gap is as large as the cost."""
        error = self.measured + self.simulation_error
        return error and (error / (self.scale - error) if error < self.scale else None)


@dataclass(frozen=True)
class Verification:
    distances: dict[str, Distance]
    """Of each output, by the name of its figure."""
    final_error: float
    """The estimated error of the simulated final state."""
    final_max: float | None
    volume: float
    energy: float
    energies: dict[str, float]
    """Of each heater."""
    largest: tuple[float, Array, float] | None
    """The size, the place and the time of the largest value of a free field that was applied."""
    gap: Gap | None
    """None for ε = 0."""
    history: History
    null: bool
    """Whether the final state is what the tolerance is held against."""
    ran_away: bool = False
    """Whether the state with no control blows up, so that its figures mean nothing."""
    extremes: Mapping[tuple[str, int], Extreme] = field(default_factory=dict)
    """For each side of each limit, by its key and its sign."""
    roughest: Sequence[float] = ()
    """With limits: the middles of the steps that hold most of the gap, or of the excess."""
    defect: float = 0.0
    """With limits: the error of the objective that the error of the solve's state causes."""
    extent: float = 0.0
    """With limits: the range of the temperature."""

    @property
    def first(self) -> Distance:
        """That of the first output."""
        return next(iter(self.distances.values()))

    @property
    def errors(self) -> tuple[float, float]:
        """What the tolerance is held against, and the part of that due to the simulation alone.

        Where there is no bound the first is still a finite measure of progress, and above 1.
        """
        if self.null or self.gap is None:
            scale = self.first.size or 1.0
            return (self.first.controlled + self.final_error) / scale, self.final_error / scale
        bound, own = self.gap.relative_bound, self.gap.simulation_error
        whole = self.gap.measured + own
        error = 1e3 * whole / (self.gap.scale or 1e-290) if bound is None else bound
        return error, error and error * (own / whole)
