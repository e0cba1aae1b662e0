"""The grid that a study or an analysis uses where the problem sets none."""

from heatmix.adapt.choices import choose_formulation, has_cells, has_steps
from heatmix.problem.problem import Problem, model_of, varied
from heatmix.problem.values import bad

_CELLS = {1: 20, 2: 10, 3: 5}


def on_fixed_grid(problem: Problem) -> Problem:
    """Complete the method as the paper does: the lowest degree, and half as many steps as cells."""
    formulation = choose_formulation(varied(problem, degree=problem.degree or 3))
    if problem.epsilon == 0 and not formulation.strong:
        reason = "here it is approached by ever smaller ones, so no one discrete problem stands"
        raise bad("control.epsilon", 0, f"{reason} for it; give epsilon > 0")
    changes = {"tolerance": None, "degree": problem.degree or (3 if formulation.strong else 1)}
    counts = [_CELLS[model_of(problem).dimension]]
    if problem.grid:
        counts = [len(nodes) - 1 for nodes in problem.grid]
    elif problem.cells:
        counts = [problem.cells] if isinstance(problem.cells, int) else list(problem.cells)
    if not has_cells(problem) and problem.mesh is None:
        changes["cells"] = counts[0]
    if not has_steps(problem):
        changes["steps"] = max(max(counts) // 2, 1)
    return varied(problem, formulation=formulation.name, **changes)
