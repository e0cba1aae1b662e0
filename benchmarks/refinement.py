"""The unknowns that simplices need for one error bound, refined locally and uniformly."""

import warnings
from pathlib import Path

import numpy as np

import heatmix

ROD = {"box": [[0, 1]], "horizon": 0.5, "diffusion": 0.1, "epsilon": 1e-4, "elements": "simplices"}
PROBLEMS = {
    "narrow moving heater": ROD
    | {"horizon": 1, "diffusion": 0.002, "epsilon": 1e-2, "weight": "uniform", "initial": 0}
    | {"target": "sin(pi*x)^2", "region": [["0.05 + 0.8*t", "0.15 + 0.8*t"]]},
    "hot spot": ROD | {"initial": "where(abs(x - 0.7) < 0.1, 1, 0)", "region": [[0.2, 0.5]]},
}
TOLERANCES = {1: 3e-3, 2: 1e-3, 3: 3e-4}


def uniform_unknowns(problem: heatmix.Problem, bound: float, steps_per_cell: float) -> float:
    """Interpolated between the two grids whose bounds enclose this one."""
    found = []
    for cells in (10 * 2**k for k in range(6)):
        solution = heatmix.solve(problem, cells=cells, steps=round(steps_per_cell * cells))
        found.append((np.log(solution.error_bound or 1), np.log(solution.dofs)))
        if len(found) > 1 and found[-1][0] < np.log(bound):
            break
    return float(np.exp(np.polyval(np.polyfit(*np.transpose(found[-2:]), 1), np.log(bound))))


def run(folder: Path) -> str:
    lines = ["| problem | degree | bound | local | uniform |", "|---|---|---|---|---|"]
    for name, keys in PROBLEMS.items():
        for degree, tolerance in TOLERANCES.items():
            problem = heatmix.Problem(**keys, degree=degree)
            with warnings.catch_warnings(action="ignore", category=heatmix.HeatmixWarning):
                local = heatmix.solve(problem, tolerance=tolerance)
                uniform = min(uniform_unknowns(problem, local.error_bound, s) for s in (0.5, 1))
            row = f"{local.error_bound:.1e} | {local.dofs:,} | {round(uniform, -2):,.0f}"
            lines.append(f"| {name} | {degree} | {row} |")
    return "\n".join(lines)
