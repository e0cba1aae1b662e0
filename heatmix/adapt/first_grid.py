"""The first grids: lines on the interfaces, graded into the layers that the problem will have."""

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.nodes import merged, no_wider_than
from heatmix.expressions.sampling import subsampled
from heatmix.model import depths
from heatmix.model.breakpoints import breakpoints, longest_step
from heatmix.model.inputs import InitialState
from heatmix.model.model import Model
from heatmix.model.outputs import FinalState, Readings
from heatmix.model.scales import gramian_size, peclet_numbers
from heatmix.problem.problem import Problem, model_of

# By dimension: the least number of cells on an axis, for the highest degree.
_FIRST_CELLS = {1: 8, 2: 4, 3: 4}
# By dimension: the most steps for one layer and for the readings, and the most cells for a flow.
_MOST_LAYERS = {1: 12, 2: 5, 3: 3}
_MOST_READINGS = {1: 100, 2: 20, 3: 10}
_SHALLOW = 15  # so many times more steps at most, for a sensor near a heated wall
_MOST_FOR_FLOW = {1: 200, 2: 24, 3: 8}
# The ratio of steps in a layer. With 2, twice as many were needed for the same bound.
_RATIO = 4.0


def _without_slivers(model: Model, name: str) -> Array:
    """The lines on interfaces, less those so near to another that rounding would spoil the cell.

    Quadrature follows an interface without a line. Only a jump in c cannot do without one, nor a
    brief or narrow potential, which also selects the formulation that bears thin cells.
    """
    lines = breakpoints(model, name)
    rough = (model.domain.interfaces(f) for f in model.equation.coefficients)
    if model.diffusion_jumps or any(len(interfaces.lines(name)) for interfaces in rough):
        return lines
    kept = lines[np.diff(lines, prepend=-np.inf) > 1e-4 * model.domain.bounds.length(name)]
    return np.append(kept[:-1], lines[-1])


def first_grid(problem: Problem, degrees: tuple[int, ...]) -> tuple[Array, ...]:
    model = model_of(problem)
    if problem.grid is not None:
        return tuple(np.array(nodes) for nodes in problem.grid)
    if problem.cells is not None:
        counts = np.broadcast_to(problem.cells, model.dimension)
        return tuple(
            np.linspace(a, b, n + 1) for (a, b), n in zip(model.domain.extent, counts, strict=True)
        )
    grid = []
    peclet = peclet_numbers(model, list(map(model.domain.bounds.length, model.domain.axes)))
    for axis, (name, degree) in enumerate(zip(model.domain.axes, degrees, strict=False)):
        lines = _without_slivers(model, name)
        for support in model.control_supports:
            interfaces = model.domain.interfaces(support.indicator)
            if "t" not in interfaces.curved and len(marks := interfaces.marks[name]):
                lines = merged(lines, marks[[0, -1]], 0.05)
        cells = _FIRST_CELLS[model.dimension] * (1 if degree > 3 or model.dimension == 3 else 2)
        if model.dimension == 1 and isinstance(model.outputs[0], Readings):
            cells //= 2  # its sensors add lines, and its many steps make each cell dear
        # Elements of degree p oscillate in a cell whose Péclet number is above about p.
        cells = max(cells, min(round(peclet[axis] / degree), _MOST_FOR_FLOW[model.dimension]))
        for output in model.outputs if model.dimension == 1 else ():
            if isinstance(output, Readings):  # φ kinks at a sensor
                lines = merged(lines, subsampled(np.unique(output.positions), 32), 1e-3)
        grid.append(no_wider_than(lines, model.domain.bounds.length(name) / cells))
    return tuple(grid)


def first_times(problem: Problem, epsilon: float) -> Array:
    model = model_of(problem)
    horizon = model.horizon
    if problem.times is not None:
        return np.array(problem.times)
    if problem.steps is not None:
        return np.linspace(0, horizon, problem.steps + 1)
    times = no_wider_than(_without_slivers(model, "t"), min(horizon / 4, longest_step(model)))
    if not isinstance(model.outputs[0], FinalState):
        return _toward_the_start(model, times)
    if epsilon == 0:
        shares = 2.0 ** -np.arange(3, 10 - 2 * model.dimension)
    elif model.weight.silent_share(at_end=True):
        shares = np.array([1 / 8] * (model.dimension == 1))
    else:
        # Within ε over the Gramian of the end, the control answers the miss point by point.
        layers = np.log(gramian_size(model) / epsilon) / np.log(_RATIO)
        shares = _RATIO ** -np.arange(2, 2 + np.clip(layers, 3, _MOST_LAYERS[_expense(model)]))
    return _toward_the_start(model, merged(times, horizon * (1 - shares), 0.2))


def ungraded_times(problem: Problem) -> Array:
    """For simplices, which thin steps would flatten, and which are graded by their refinement."""
    if problem.times is not None or problem.steps is not None:
        return first_times(problem, 0.0)
    model = model_of(problem)
    longest = model.horizon / _FIRST_CELLS[1 if model.domain.mesh else model.dimension]
    return no_wider_than(_without_slivers(model, "t"), min(longest, longest_step(model)))


def _expense(model: Model) -> int:
    """The dimension of a box whose steps cost about what this body's do."""
    return 3 if model.domain.mesh else model.dimension


def _steps_for_readings(model: Model) -> int:
    """A step should be no longer than heat takes from a heated wall to the nearest sensor."""
    usual, spread = _MOST_READINGS[_expense(model)], depths.penetration(model, model.horizon)
    nearest = min((each.depth for each in depths.within(model, spread)), default=spread)
    return int(np.clip((spread / max(nearest, 1e-3 * spread)) ** 2, usual, _SHALLOW * usual))


def _toward_the_start(model: Model, times: Array) -> Array:
    """Steps for the layer at t = 0, if the state is seen before T or a heater comes on then."""
    output, horizon = model.outputs[-1], model.horizon
    finds_start = any(isinstance(given, InitialState) for given in model.inputs)
    if not isinstance(output, Readings):
        layers = 2
        if finds_start:
            layers = _MOST_LAYERS[_expense(model)] * 2 // 3
        elif isinstance(output, FinalState):
            layers = 1 if model.heaters else 0
        return merged(times, horizon * _RATIO ** -np.arange(2, 2 + layers), 0.2)
    readings = output.times[output.times > 0]
    if model.heaters:
        # The curve of a heater that holds a sensor jumps at every reading.
        supports = (support for heater in model.heaters.values() for support in heater.supports)
        x = list(output.positions.T)
        holds = any(
            not s.on_wall and not s.indicator.is_opaque and model.domain.contains(s, x, 0.0).any()
            for s in supports
        )
        most = len(readings) if holds else _steps_for_readings(model)
        times = merged(times, subsampled(readings, most), 1e-3 / len(readings))
    if finds_start:
        # A sensor puts every mode into φ, and each step damps the stiff ones by a power of their
        # rate. Five steps after the first reading leave none of them in φ(0).
        doubling = readings[0] * 2.0 ** np.arange(np.log2(horizon / readings[0]))
        times = merged(merged(times, readings[:1], 1e-6), doubling, 0.1)
        times = merged(times, readings[0] * np.array([0.06, 0.25, 0.5, 0.75]), 0.1)
    return times
