"""Check a system's control by a simulation on other steps, and bound its error by the duality gap.

The gap is that of `check.py`, in the norms of the effort, the miss and the tracking. The simulation
is on the user's elements, so the bound covers time and the optimiser, and not space. It takes the
discontinuous Galerkin method at Gauss's points, with steps half as long and a degree higher than
the solver's. It assembles its own matrices, and solves the nonlinear residual itself.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.nodes import divided, merged
from heatmix.elements.stages import Jacobians, StageSolver, cardinal, stage_solver
from heatmix.errors import SolverError
from heatmix.runtime.messages import counted
from heatmix.runtime.ranks import allreduce, broadcast
from heatmix.solution.verification import Gap
from heatmix.systems.assembly import Assembler, Quadratic
from heatmix.systems.effort import Effort
from heatmix.systems.stages import ControlCurve, Stages, StageValues
from heatmix.verify.gauss import composite, unit_rule

# The simulation's own error is taken as at most this many times its distance from the solve.
_SAFETY = 1.5
_MOST_NEWTON_STEPS = 30
# Newton's method ends at a correction below this share of the state, or where rounding holds it.
_SETTLED, _STALLED = 1e-12, 1e-8


@dataclass(frozen=True)
class SystemCheck:
    gap: Gap
    shares: Array
    """For each of the solver's steps, the part of the squared gap that lies in it."""
    at_end: float
    """The part that lies at T."""
    state: StageValues
    final_norm: float | None
    tracking_norm: float | None


class _Simulation:
    def __init__(self, assembler: Assembler, free: Array, stages: Stages) -> None:
        self._assembler, self._free, self.stages = assembler, free, stages
        points, weights = stages.points, stages.unit_weights
        self.at_start, self.at_end = cardinal(points, np.array([0.0, 1.0]))
        # The jump at a step's start enters the rate as the polynomial with the same moments.
        self._lift = self.at_start / weights
        self._slopes = cardinal(points, points, 1) + np.outer(self._lift, self.at_start)
        self._solvers: dict[str, StageSolver] = {}
        self._jacobians: Jacobians = []

    def _visit(self, step: int, start: Array, y: Array, v: Array) -> Iterator[float]:
        """Put the user's functions at each stage in turn."""
        length = np.diff(self.stages.nodes)[step]
        rates = (self._slopes @ y - np.outer(self._lift, start)) / length
        for t, *values in zip(
            self.stages.times[self.stages.of_step(step)], y, rates, v, strict=True
        ):
            self._assembler.move_to(t, *values)
            yield t

    def _linearised(self, step: int, start: Array, y: Array, v: Array) -> StageSolver:
        assembler, free = self._assembler, self._free
        length = np.diff(self.stages.nodes)[step]
        if not (assembler.is_time_invariant and self._jacobians):
            self._jacobians, self._solvers = [], {}
            for _ in self._visit(step, start, y, v):
                mass, stiffness = assembler.mass(), assembler.stiffness()
                self._jacobians.append((mass.keep(free, free), stiffness.keep(free, free)))
                if assembler.is_time_invariant:
                    self._jacobians *= len(y)
                    break
        if (key := f"{length:.10e}") not in self._solvers:
            name = f"the check's step from t = {self.stages.nodes[step]:.6g}"
            self._solvers[key] = stage_solver(self._slopes / length, self._jacobians, free, name)
        return self._solvers[key]

    def forward(self, guess: Array, control: Array) -> Array:
        """The state at all stages. Newton's method starts from the guess."""
        assembler, stages = self._assembler, self.stages
        state, start, steps = guess.copy(), assembler.start, range(len(stages.nodes) - 1)
        for step in counted(steps, len(steps), "the check, forward"):
            mine = stages.of_step(step)
            pairs = zip(stages.times[mine], state[mine], strict=True)
            held = np.array([assembler.with_boundary_values(t, y) for t, y in pairs])
            state[mine] = self._newton(step, start, held, control[mine])
            start = self.at_end @ state[mine]
        return state

    def _newton(self, step: int, start: Array, y: Array, v: Array) -> Array:
        solver, last = self._linearised(step, start, y, v), np.inf
        for _ in range(_MOST_NEWTON_STEPS):
            residual = np.array(
                [self._assembler.residual(t) for t in self._visit(step, start, y, v)]
            )
            y = y - (correction := solver(residual))
            squares = allreduce([np.vdot(correction, correction), np.vdot(y, y)])
            size = broadcast(float(np.sqrt(squares[0] / (squares[1] or 1))))
            if self._assembler.is_linear or size < _SETTLED or last / 2 < size < _STALLED:
                return y
            if size > last / 10:
                solver = self._linearised(step, start, y, v)
            last = size
        raise SolverError(
            f"the check's simulation did not converge on the step from t = "
            f"{self.stages.nodes[step]:.6g}; the state may blow up there"
        )

    def backward(self, state: Array, control: Array, loads: Array) -> Array:
        """−Bᵀφ at all stages, for the adjoint state φ about this trajectory, with these loads."""
        assembler, stages = self._assembler, self.stages
        signal, incoming = np.empty(control.shape), np.zeros(state.shape[1])
        steps, matrix = range(len(stages.nodes) - 1), None
        for step in counted(reversed(steps), len(steps), "the check, backward"):
            mine = stages.of_step(step)
            start = self.at_end @ state[stages.of_step(step - 1)] if step else assembler.start
            place = step, start, state[mine], control[mine]
            weighted = self._linearised(*place)(loads[mine] + np.outer(self.at_end, incoming), True)
            pairs = zip(self._jacobians, weighted, strict=True)
            masses = np.vstack([mass(row[None], transposed=True) for (mass, _), row in pairs])
            incoming = self._lift @ masses / np.diff(stages.nodes)[step]
            for i, _ in enumerate(self._visit(*place)):
                if matrix is None or not assembler.is_time_invariant:
                    matrix = assembler.control_matrix()
                signal[mine][i] = -matrix(weighted[[i]], transposed=True)[0]
        return np.asarray(signal / stages.weights[:, None])


def check_system(
    assembler: Assembler,
    free: Array,
    state: StageValues,
    control: ControlCurve,
    aimed_at: Array,
    epsilon: float | None,
    cost: float,
) -> SystemCheck:
    """The gap holds for any dual unknown: here −∇miss/(2ε) at `aimed_at`, and −∇tracking/2."""
    solved, effort, horizon = state.stages, Effort(assembler), assembler.system.horizon
    stages = Stages(divided(solved.nodes, 2), *unit_rule(len(solved.points) + 1))
    simulation = _Simulation(assembler, free, stages)
    # The control kinks at its bounds, and its weight falls ever faster toward T.
    nodes = divided(stages.nodes, 3 if np.isfinite(effort.bounds).any() else 1)
    nodes = merged(nodes, horizon * (1 - 2.0 ** -np.arange(2, 12)), 0.1)
    times, weights = composite(nodes, len(stages.points) + 2)
    v, table = control(times), stages.table(times)
    applied = effort.extended(table.T @ (weights[:, None] * v) / stages.weights[:, None])
    own = state(stages.times)
    simulated = simulation.forward(own, applied)

    loads, shares = np.zeros(own.shape), np.zeros(len(solved.nodes) - 1)
    at_end, final_norm, tracking_norm = 0.0, None, None
    if assembler.miss and epsilon:
        assembler.set_time(horizon)
        last = stages.of_step(len(stages.nodes) - 2)
        end = simulation.at_end @ simulated[last]
        slope, square = _compared(assembler.miss, aimed_at, end)
        loads[last] -= np.outer(simulation.at_end, slope) / epsilon
        at_end, final_norm = square / epsilon, max(assembler.miss(end), 0.0) ** 0.5
    if assembler.tracking:
        total = 0.0
        for i, (t, weight) in enumerate(zip(stages.times, stages.weights, strict=True)):
            assembler.set_time(t)
            slope, square = _compared(assembler.tracking, own[i], simulated[i])
            loads[i] -= weight * slope
            shares[solved.step_of(t)] += weight * square
            total += weight * assembler.tracking(simulated[i])
        tracking_norm = max(total, 0.0) ** 0.5
    signal = effort.inverse(simulation.backward(simulated, applied, loads)[:, effort.mask])

    # Each is multiplied by ρ₀, so that its square is its share of the cost.
    root = np.sqrt(control.weight.profile(times))[:, None]
    asked = root * (table @ signal)
    given, best = (each / (root + 1e-150) for each in (v, effort.nearest(root * asked)))
    # ‖v − p‖² − ‖nearest(p) − p‖², as a product that does not cancel.
    gaps = allreduce(((given - best) * effort.matrix(given + best - 2 * asked)).sum(axis=1))
    np.add.at(shares, solved.step_of(times), weights * np.abs(gaps))
    misreported = abs(cost - np.sqrt(weights @ effort.squares(given)))
    measured = float(max(np.sqrt(shares.sum() + at_end), misreported))
    # If the bounds forbid every control that would help, the error is relative to that control.
    scale = cost or float(np.sqrt(weights @ effort.squares(asked)))
    gap = Gap(measured, _SAFETY * measured, measured, scale)
    gap, shares, at_end = broadcast((gap, shares, at_end))
    return SystemCheck(
        gap, shares, at_end, StageValues(stages, simulated), final_norm, tracking_norm
    )


def _compared(form: Quadratic, own: Array, simulated: Array) -> tuple[Array, float]:
    """Half of the form's gradient at the solver's state, and the squared distance of the two."""
    slope = form.slope(own)
    return slope, abs(allreduce((simulated - own) @ (form.slope(simulated) - slope)))
