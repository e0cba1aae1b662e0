"""Temperatures that are as good as the report says, from a simulation of what was found.

A solve holds its control to the tolerance, and its state may be far off where the control does
not feel it: near the start, or near a heater. So the state that is shown is simulated anew.
"""

from dataclasses import replace

from heatmix.adapt.simulator import Simulated, Simulator, default_tolerance
from heatmix.errors import SolverError, TooLargeError
from heatmix.problem.problem import DEFAULT_TOLERANCE, Problem, model_of, varied
from heatmix.problem.translate import Computed
from heatmix.runtime.ranks import broadcast
from heatmix.solution.discrete import DiscreteSolution
from heatmix.solution.replay import as_answer, start_of, with_known_heat
from heatmix.solution.temperatures import Temperatures, peak_of, probe_figures
from heatmix.solvers.footprint import simulation_bytes
from heatmix.solvers.forward.balance import Balance, balance_of

# The simulation of a control is refined while it takes less memory than this, which by dimension
# is about a second's work, or than so many times its first round.
_CHEAP, _GROWTH = {1: 2e7, 2: 1e8, 3: 1e8}, 1.5
_SLOWER = 20  # for its size, where a region moves or a box's steps are iterated
_NOTICED = 0.02  # an error of this share of the range gets a warning


def described(simulator: Simulator, found: Simulated) -> tuple[Temperatures, Balance, list[str]]:
    """With the heat of each heater, and the caveats."""
    run, layers = found.fine, simulator.layers
    model, balance = run.space.model, balance_of(run)
    peak, position, time = peak_of(model, run.scheme, run.field, layers, found.error or 0.0)
    figures = {
        "temperature_error": found.error,
        "settling_time": layers.duration if len(layers.starts) else 0.0,
        "probes": probe_figures(model, run.field, layers),
        "peak_temperature": peak,
        "peak_position": position.tolist(),
        "peak_time": time,
        "walls": {name: {"heat": heat} for name, heat in balance.walls.items()},
        "stored": balance.stored,
        "generated": balance.generated,
    }
    notes = list(run.dynamics.watch.notes()) if run.dynamics else []
    return Temperatures(run.scheme, run.field, broadcast(figures)), broadcast(balance), notes


def with_temperatures(
    answer: DiscreteSolution, tolerance: float | None
) -> tuple[DiscreteSolution, dict[str, float], list[str]]:
    """The answer that shows them, the energy of each heater, and the caveats."""
    model, fields = with_known_heat(answer.model, answer)
    simulator, tolerance = Simulator(model, fields, None), tolerance or DEFAULT_TOLERANCE
    if model.nonlinear:  # whose every step is factorised
        tolerance = max(tolerance, default_tolerance(model))
    first = simulator.grids.first(tolerance, answer.scheme)
    moves = any(field.support.moves for field in fields)
    is_slow = model.dimension > 1 and (moves or not (model.domain.mesh or model.equation.separates))
    cheap = _CHEAP[model.dimension] / (_SLOWER if is_slow else 1)
    most = max(cheap, _GROWTH * simulation_bytes(model, simulator.grids.companion(first)))
    try:
        found = simulator.simulate(first, tolerance, most)
    except (SolverError, TooLargeError) as error:
        return answer, {}, [f"the temperatures are the solve's own, and may be far off: {error}"]
    temperatures, balance, notes = described(simulator, found)
    if found.relative_error > max(_NOTICED, tolerance):
        notes.append(
            f"the temperatures may be off by {found.error:.2g}, since {found.obstacle}; "
            "heatmix simulate --plan refines them further"
        )
    return replace(answer, temperatures=temperatures), balance.heaters, notes


def with_steady_start(problem: Problem) -> tuple[Problem, list[str]]:
    """The problem with its steady start worked out, for a solve, and the caveats about that."""
    if not (given := model_of(problem)).starts_steady:
        return problem, []
    model = replace(with_known_heat(given, None)[0], stays_steady=True)
    simulator, tolerance = Simulator(model, [], None), problem.tolerance or DEFAULT_TOLERANCE
    found = simulator.simulate(simulator.grids.first(tolerance, None), tolerance, _CHEAP[3])
    temperatures, _, notes = described(simulator, found)
    if found.obstacle:
        notes.append(f"the steady start may be off by {found.error:.2g}, which no bound covers")
    start = start_of(as_answer(given, None, temperatures))
    return varied(problem, initial=Computed(start)), notes
