"""The two simulations of a check. Both are finer than the solve, and they differ in degree.

Their distance estimates the error of the finer. This is the one place where the check tells a box
from a mesh.
"""

from math import prod

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.footprint import mesh_bytes
from heatmix.elements.nodes import divided, merged, no_wider_than
from heatmix.expressions.sampling import evaluate, scattered
from heatmix.meshes.mesh import Mesh
from heatmix.model.breakpoints import breakpoints, longest_step
from heatmix.model.model import Model
from heatmix.model.outputs import FinalState, Readings, Trajectory
from heatmix.runtime.memory import require
from heatmix.solution.discrete import DiscreteSolution
from heatmix.solution.switches import on_switches
from heatmix.verify.box import BoxElements
from heatmix.verify.simulation import LinearSimulation, Simulation
from heatmix.verify.stepping import LARGEST_SUBSPACE, ModalSolver, SubspaceSolver

# By dimension: the least and the most cells of an axis.
_CELLS = {1: (8, 128), 2: (4, 48), 3: (3, 16)}
# A contrast or a Péclet number up to this takes a few dozen iterations in each step.
_MILD = 20
# On a mesh each digit costs half as many solves again. The two simulations iterate apart, so what
# they leave adds to the bound. On tetrahedra, this margin raised it by under 0.1%.
_MESH_MARGIN = 3


def simulations(
    answer: DiscreteSolution, effort: int, tolerance: float
) -> tuple[Simulation, Simulation]:
    """The coarser and the finer simulation. Each step of `effort` halves the cells and steps."""
    model, scheme = answer.model, answer.scheme
    allowed = tolerance * _leverage(answer)
    rtol = float(np.clip(allowed / 100 ** (1 + effort), 1e-13, 1e-7))
    last_step = np.diff(scheme.times)[-1] / model.horizon
    if model.nonlinear:
        times = _times(answer, effort, last_step / 4, 1)
        mesh = scheme.mesh or _mesh_of_box(answer, effort)
        return _on_mesh(answer, mesh, (0, 2 if model.dimension < 3 else 1), times, rtol)
    if scheme.mesh is not None:  # a step is dear there, so fewer are added at the ends of time
        times = _times(answer, effort, last_step / 4, 1)
        if scheme.simplices is not None:
            # Refined simplices may be finer than this mesh, so neither keeps the solve's degree.
            return _on_mesh(answer, scheme.mesh, (1, 2), times, rtol)
        # Measurements drive the adjoint by loads that nearly cancel, and leave no such room.
        if isinstance(model.outputs[0], FinalState) and not effort:
            rtol = float(np.clip(allowed / _MESH_MARGIN, 1e-13, 1e-4))
        # The coarser one keeps the solve's space, so its gap is the share of the error due to time.
        return _on_mesh(answer, scheme.mesh, (0, 2 if model.dimension < 3 else 1), times, rtol)
    times = _times(answer, effort, 2.0**-8 * min(last_step, 0.1), 3)
    if not _needs_factors(model):
        return _on_box(answer, times, effort, rtol)
    mesh = _mesh_of_box(answer, effort)
    return _on_mesh(answer, mesh, (1, 2) if model.dimension < 3 else (0, 1), times, rtol)


def _mesh_of_box(answer: DiscreteSolution, effort: int) -> Mesh:
    from heatmix.elements.meshing import grid_mesh

    axes = zip(answer.model.domain.axes, answer.scheme.grid, strict=True)
    lines = (merged(nodes, breakpoints(answer.model, name)) for name, nodes in axes)
    return grid_mesh([divided(nodes, 2**effort) for nodes in lines])


def _leverage(answer: DiscreteSolution) -> float:
    """The relative error of a simulation that would be a relative error of 1 in the bound.

    The gap divides an output by √ε, and the adjoint state starts from its miss over ε.
    """
    model, result = answer.model, answer.result
    volume = prod(map(model.domain.bounds.length, model.domain.axes))
    volume *= model.domain.volume / model.domain.drawn_volume
    size = np.abs(result.multiplier.coefficients).max() * volume**0.5
    if answer.stands_for_null or not (answer.epsilon and result.cost and size):
        return 1.0
    least = 1.0
    for output in model.outputs:
        miss = result.norm(output)
        scale = max(size if output.figure == "final_norm" else size * model.horizon**0.5, miss)
        allowed = result.cost * (output.penalty or answer.epsilon) ** 0.5
        least = min(least, allowed / scale * allowed / max(miss, allowed))
    return float(least)


def _needs_factors(model: Model) -> bool:
    """Whether the modes of a box would precondition its steps poorly, or not at all."""
    if model.boundary.holds_part_of_a_face:
        return True
    equation, bounds = model.equation, model.domain.bounds
    points = scattered(bounds, 256)
    diffusion = evaluate(equation.diffusion[0][0], points)
    capacity = evaluate(equation.capacity, points)
    flows = zip(equation.advection, model.domain.axes, strict=True)
    transport = max(np.abs(evaluate(b, points)).max() * bounds.length(name) for b, name in flows)
    contrast = 1 if equation.separates else max(f.max() / f.min() for f in (diffusion, capacity))
    return model.dimension == 2 and bool(max(contrast, transport / diffusion.min()) > _MILD)


def _times(answer: DiscreteSolution, effort: int, shortest: float, initial_steps: int) -> Array:
    """The solve's steps, graded toward T down to the share `shortest` of the horizon.

    If the state is tracked, so many steps are added inside the first, for a layer at the start.
    """
    model = answer.model
    has_readings = isinstance(model.outputs[0], Readings)
    times = merged(answer.scheme.times, breakpoints(model, "t"))
    times = on_switches(answer, times, 1e-9)
    for at_end in (False, True):
        silent = model.weight.silent_share(at_end)
        if silent or (at_end and not has_readings):
            # Toward T the weight changes ever faster. If it does not silence the control there,
            # the adjoint's fast modes have to be followed.
            shares = 2.0 ** -np.arange(1, 1 - np.log2(max(silent or shortest, 1e-11)))
            times = merged(times, model.horizon * (1 - shares if at_end else shares), 0.2)
    if isinstance(model.outputs[-1], Trajectory):
        times = merged(times, times[1] * 4.0 ** -np.arange(1, 1 + initial_steps))
    times = no_wider_than(times, min(model.horizon / 4, longest_step(model)))
    # A reading is an impulse, which two degrees on the solve's own steps could miss alike.
    return divided(times, 2 ** (effort + 1 if has_readings else effort))


def _on_box(
    answer: DiscreteSolution, times: Array, effort: int, rtol: float
) -> tuple[Simulation, Simulation]:
    model, scheme = answer.model, answer.scheme
    least, most = _CELLS[model.dimension]
    # A Hermite space has half the unknowns of the Lagrange space of its degree.
    richer = 0 if scheme.formulation.strong and model.dimension > 1 else 1
    grid, degrees = [], []
    for name, nodes, degree in zip(model.domain.axes, scheme.grid, scheme.degrees, strict=False):
        stride = -(-(len(nodes) - 1) // most)
        lines = merged(np.append(nodes[:-1:stride], nodes[-1]), breakpoints(model, name))
        lines = no_wider_than(lines, model.domain.bounds.length(name) / least)
        grid.append(divided(lines, 2**effort))
        # An axis with fewer cells than the solve's makes up for them by its degree.
        degrees.append(max(degree + richer, 4 if len(grid[-1]) >= len(nodes) else 8))
    in_time = max(min(scheme.degrees[-1], 9), 4)
    sizes = [(len(nodes) - 1) * (p + 2) for nodes, p in zip(grid, degrees, strict=True)]
    require(8 * (110 * (in_time + 3) * prod(sizes) + 12 * max(sizes) ** 2), "the check")

    def level(extra: int) -> Simulation:
        elements = BoxElements(model, grid, [p + extra for p in degrees], scheme.grid)
        return LinearSimulation(elements, ModalSolver(elements, rtol), times, in_time + extra)

    return level(0), level(2)


def _on_mesh(
    answer: DiscreteSolution, mesh: Mesh, extra: tuple[int, int], times: Array, rtol: float
) -> tuple[Simulation, Simulation]:
    """`extra` are the degrees that the two have beyond the solve's."""
    from heatmix.verify.mesh import MeshElements
    from heatmix.verify.nonlinear import NonlinearSimulation

    *degrees, in_time = answer.scheme.degrees
    # Each has a subspace that may grow to its limit, and the arrays of a few steps.
    vectors = LARGEST_SUBSPACE + 10 * (in_time + 3)
    require(sum(mesh_bytes(mesh, max(degrees) + more, vectors) for more in extra), "the check")

    def level(degree: int, in_time: int) -> Simulation:
        elements = MeshElements(answer.model, mesh, degree, max(rtol / 1000, 1e-13))
        if answer.model.nonlinear:
            return NonlinearSimulation(elements, answer, times, in_time, rtol)
        solver = SubspaceSolver(elements, max(rtol, 1e-11), np.diff(times).max())
        return LinearSimulation(elements, solver, times, in_time)

    in_time = max(in_time + 1, 3)
    return level(max(degrees) + extra[0], in_time), level(max(degrees) + extra[1], in_time + 1)
