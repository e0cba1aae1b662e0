"""The two simulations of a check. Both are finer than the solve, and they differ in degree."""

from math import prod

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.footprint import mesh_bytes
from heatmix.elements.nodes import divided, merged, no_wider_than
from heatmix.meshes.mesh import Mesh
from heatmix.model.breakpoints import breakpoints, longest_step, silent_share, weight_profile
from heatmix.runtime.memory import require
from heatmix.solution.discrete import DiscreteSolution
from heatmix.verify.box import BoxElements
from heatmix.verify.simulation import Simulation
from heatmix.verify.stepping import ModalSolver, SubspaceSolver

# By dimension: the least and the most cells of an axis.
_CELLS = {1: (8, 128), 2: (4, 48), 3: (3, 16)}


def simulations(
    answer: DiscreteSolution, effort: int, tolerance: float
) -> tuple[Simulation, Simulation]:
    """The coarser and the finer simulation. Each step of `effort` halves the cells and steps."""
    times = divided(_times(answer), 2**effort)
    # A step that iterates has to be far more accurate than the tolerance, since the gap divides
    # the final state by √ε.
    smallness = answer.epsilon / weight_profile(answer.model, times).max() / answer.model.horizon
    rtol = float(
        np.clip(tolerance * min(np.sqrt(smallness) or 1, 1) / 100 ** (1 + effort), 1e-13, 1e-7)
    )
    if answer.scheme.mesh is None:
        return _on_box(answer, times, effort, rtol)
    return _on_mesh(answer, times, rtol)


def _times(answer: DiscreteSolution) -> Array:
    model, solved = answer.model, answer.scheme.times
    times = merged(solved, breakpoints(model, "t"))
    for at_end in (False, True):
        silent = silent_share(model, at_end)
        if at_end or silent:
            # Toward T the weight changes ever faster. If it does not silence the control there,
            # the adjoint's fast modes have to be followed.
            last = np.diff(solved)[-1] / model.horizon
            depth = 2.0**-8 * min(last, 0.1) if answer.scheme.mesh is None else last / 4
            shares = 2.0 ** -np.arange(1, 1 - np.log2(max(silent or depth, 1e-11)))
            times = merged(times, model.horizon * (1 - shares if at_end else shares), 0.2)
    return no_wider_than(times, min(model.horizon / 4, longest_step(model)))


def _on_box(
    answer: DiscreteSolution, times: Array, effort: int, rtol: float
) -> tuple[Simulation, Simulation]:
    model, scheme = answer.model, answer.scheme
    least, most = _CELLS[model.dimension]
    grid = []
    for name, nodes in zip(model.space, scheme.grid, strict=True):
        kept = np.append(nodes[: -1 : -(-(len(nodes) - 1) // most)], nodes[-1])
        lines = no_wider_than(
            merged(kept, breakpoints(model, name)), model.bounds.length(name) / least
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


def _on_mesh(answer: DiscreteSolution, times: Array, rtol: float) -> tuple[Simulation, Simulation]:
    """The coarser one keeps the solve's space, so its gap is the share of the error due to time."""
    from heatmix.verify.mesh import MeshElements

    model, scheme = answer.model, answer.scheme
    assert scheme.mesh is not None
    degree, in_time = scheme.degrees[0], max(scheme.degrees[-1] + 1, 3)
    finer = degree + (2 if model.dimension < 3 else 1)
    require(mesh_bytes(scheme.mesh, finer, 2, 300), "the check")

    def level(mesh: Mesh, degree: int, in_time: int) -> Simulation:
        elements = MeshElements(model, mesh, degree)
        solver = SubspaceSolver(elements, max(rtol, 1e-11), np.diff(times).max())
        return Simulation(elements, solver, times, in_time)

    return level(scheme.mesh, degree, in_time), level(scheme.mesh, finer, in_time + 1)
