"""The two simulations of a check. Both are finer than the solve, and they differ in degree."""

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
from heatmix.verify.box import BoxElements
from heatmix.verify.simulation import Simulation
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
    # A reading is an impulse, which two degrees on the solve's own steps could miss alike.
    impulses = isinstance(answer.model.outputs[0], Readings)
    times = divided(_times(answer), 2 ** (effort + impulses))
    allowed = tolerance * _leverage(answer)
    rtol = float(np.clip(allowed / 100 ** (1 + effort), 1e-13, 1e-7))
    model, scheme = answer.model, answer.scheme
    if scheme.mesh is not None and scheme.simplices is not None:
        # Refined simplices may be finer than this mesh, so neither keeps the solve's degree.
        return _on_mesh(answer, scheme.mesh, (1, 2), times, rtol)
    if scheme.mesh is not None:
        # Measurements drive the adjoint by loads that nearly cancel, and leave no such room.
        if isinstance(model.outputs[0], FinalState) and not effort:
            rtol = float(np.clip(allowed / _MESH_MARGIN, 1e-13, 1e-4))
        # The coarser one keeps the solve's space, so its gap is the share of the error due to time.
        return _on_mesh(answer, scheme.mesh, (0, 2 if model.dimension < 3 else 1), times, rtol)
    if not _needs_factors(model):
        return _on_box(answer, times, effort, rtol)
    from heatmix.elements.meshing import grid_mesh

    lines = (
        merged(nodes, breakpoints(model, name))
        for name, nodes in zip(model.domain.axes, scheme.grid, strict=True)
    )
    mesh = grid_mesh([divided(nodes, 2**effort) for nodes in lines])
    return _on_mesh(answer, mesh, (1, 2) if model.dimension < 3 else (0, 1), times, rtol)


def _leverage(answer: DiscreteSolution) -> float:
    """The relative error of a simulation that would be a relative error of 1 in the bound.

    The gap divides an output by √ε, and the adjoint state starts from its miss over ε.
    """
    model, result, least = answer.model, answer.result, 1.0
    size = (
        np.abs(result.multiplier.coefficients).max()
        * prod(map(model.domain.bounds.length, model.domain.axes)) ** 0.5
    )
    for output in (
        model.outputs
        if answer.epsilon and not answer.stands_for_null and result.cost and size
        else ()
    ):
        epsilon, miss = output.penalty or answer.epsilon, result.norm(output)
        scale = max(size if output.figure == "final_norm" else size * model.horizon**0.5, miss)
        allowed = result.cost * epsilon**0.5
        least = min(least, allowed / scale * min(1, allowed / (miss or allowed)))
    return float(least)


def _needs_factors(model: Model) -> bool:
    """Whether the modes of a box would precondition its steps poorly, or not at all."""
    if model.boundary.holds_part_of_a_face:
        return True
    equation, points = model.equation, scattered(model.domain.bounds, 256)
    diffusion, capacity = (
        evaluate(f, points) for f in (equation.diffusion[0][0], equation.capacity)
    )
    speeds = [
        np.abs(evaluate(b, points)).max() * model.domain.bounds.length(n)
        for b, n in zip(equation.advection, model.domain.axes, strict=True)
    ]
    contrast = 1 if equation.separates else max(f.max() / f.min() for f in (diffusion, capacity))
    return model.dimension == 2 and bool(max(contrast, max(speeds) / diffusion.min()) > _MILD)


def _times(answer: DiscreteSolution) -> Array:
    model, solved = answer.model, answer.scheme.times
    times = merged(solved, breakpoints(model, "t"))
    for at_end in (False, True):
        silent = model.weight.silent_share(at_end)
        if silent or (at_end and not isinstance(model.outputs[0], Readings)):
            # Toward T the weight changes ever faster. If it does not silence the control there,
            # the adjoint's fast modes have to be followed.
            last = np.diff(solved)[-1] / model.horizon
            depth = 2.0**-8 * min(last, 0.1) if answer.scheme.mesh is None else last / 4
            shares = 2.0 ** -np.arange(1, 1 - np.log2(max(silent or depth, 1e-11)))
            times = merged(times, model.horizon * (1 - shares if at_end else shares), 0.2)
    if isinstance(model.outputs[-1], Trajectory):  # it sees a layer at the start too
        times = merged(
            times, times[1] * 4.0 ** -np.arange(1, 4 if answer.scheme.mesh is None else 2)
        )
    return no_wider_than(times, min(model.horizon / 4, longest_step(model)))


def _on_box(
    answer: DiscreteSolution, times: Array, effort: int, rtol: float
) -> tuple[Simulation, Simulation]:
    model, scheme = answer.model, answer.scheme
    least, most = _CELLS[model.dimension]
    grid = []
    for name, nodes in zip(model.domain.axes, scheme.grid, strict=True):
        kept = np.append(nodes[: -1 : -(-(len(nodes) - 1) // most)], nodes[-1])
        lines = no_wider_than(
            merged(kept, breakpoints(model, name)), model.domain.bounds.length(name) / least
        )
        grid.append(divided(lines, 2**effort))
    # A Hermite space has half the unknowns of the Lagrange space of its degree.
    richer = int(not scheme.formulation.strong or model.dimension == 1)
    floors = [4 if len(a) >= len(b) else 8 for a, b in zip(grid, scheme.grid, strict=True)]
    degrees = [max(p + richer, floor) for p, floor in zip(scheme.degrees, floors, strict=False)]
    in_time = max(min(scheme.degrees[-1], 9), 4)
    sizes = [(len(nodes) - 1) * (p + 2) for nodes, p in zip(grid, degrees, strict=True)]
    require(8 * (110 * (in_time + 3) * prod(sizes) + 12 * max(sizes) ** 2), "the check")

    def level(extra: int) -> Simulation:
        elements = BoxElements(model, grid, [p + extra for p in degrees], scheme.grid)
        return Simulation(elements, ModalSolver(elements, rtol), times, in_time + extra)

    return level(0), level(2)


def _on_mesh(
    answer: DiscreteSolution, mesh: Mesh, extra: tuple[int, int], times: Array, rtol: float
) -> tuple[Simulation, Simulation]:
    """`extra` are the degrees that the two have beyond the solve's."""
    from heatmix.verify.mesh import MeshElements

    *degrees, in_time = answer.scheme.degrees
    # Each has a subspace that may grow to its limit, and the arrays of a few steps.
    vectors = LARGEST_SUBSPACE + 10 * (in_time + 3)
    require(sum(mesh_bytes(mesh, max(degrees) + more, vectors) for more in extra), "the check")

    def level(degree: int, in_time: int) -> Simulation:
        elements = MeshElements(answer.model, mesh, degree, max(rtol / 1000, 1e-13))
        solver = SubspaceSolver(elements, max(rtol, 1e-11), np.diff(times).max())
        return Simulation(elements, solver, times, in_time)

    in_time = max(in_time + 1, 3)
    return level(max(degrees) + extra[0], in_time), level(max(degrees) + extra[1], in_time + 1)
