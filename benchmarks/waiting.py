"""What a user waits for: the automatic mode, the whole process, and further solves."""

import json
import tempfile
import time
from pathlib import Path

import heatmix
from benchmarks import cases
from benchmarks.measuring import best_of, measure, table, whole_process
from heatmix.problem.keys import SECTIONS

TOLERANCE = {
    "paper-1e-4": 1e-6,
    "paper-1e-8": 1e-4,
    "square-1e-4": 1e-5,
    "square-1e-8": 1e-4,
    "cube": 1e-4,
    "disk": 1e-3,
}


def automatic(name):
    problem = cases.problem(name, tolerance=TOLERANCE[name])
    found = best_of(lambda: heatmix.solve(problem), lambda s: s.seconds["total"])
    method = {key: getattr(found, key) for key in ("formulation", "degree", "grid", "times", "r")}
    fixed = best_of(lambda: heatmix.solve(problem, **method), lambda s: s.seconds["total"])
    return {
        "automatic": found.seconds["total"],
        "fixed": fixed.seconds["total"],
        "bound": found.error_bound,
    }


def as_command(name):
    keys = cases.keys(name) | {"tolerance": TOLERANCE[name]}
    lines = [
        f"{part}.{k} = {json.dumps(keys[k])}"
        for part, names in SECTIONS.items()
        for k in names
        if k in keys
    ]
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "case.toml")).write_text("\n".join(lines))
        return whole_process(path)


def assembly(varying):
    """On 20 × 20 × 10 hexahedra: the seconds to build the matrices, and the rest of the solve."""
    from heatmix.solvers.paper.cylinder.grid import OnGrid

    data = {"diffusion": "0.1 + 0.05*x*y", "potential": "x*y*t"} if varying else {}
    problem = cases.problem(
        "square-1e-4", degree=3, cells=20, steps=10, r=1, solver="fieldsplit", **data
    )
    heatmix.solve(problem, cells=2, steps=2, check=False)
    solution = heatmix.solve(problem, check=False)
    start, answer = time.perf_counter(), solution._answer
    OnGrid(answer.model, answer.epsilon, answer.scheme)
    seconds = time.perf_counter() - start
    return {"assembly": seconds, "rest": solution.seconds["solve"] - seconds}


def further_solves():
    problem = cases.problem("paper-1e-4", degree=3, cells=160, steps=80, r=1, solver="fieldsplit")
    heatmix.solve(problem, cells=4, steps=2, check=False)
    controller = heatmix.Controller(problem, check=False)
    first = controller.solve().seconds["solve"]
    further = [controller.solve(f"x^{k}*(1 - x)").seconds["solve"] for k in range(1, 6)]
    return {"first": first, "further": sum(further) / len(further)}


def run(folder):
    rows = []
    for name, tolerance in TOLERANCE.items():
        m = measure(automatic, name)
        process = "" if name == "disk" else f"{as_command(name):.1f} s"
        ratio = f"{m['automatic'] / m['fixed']:.1f}"
        rows.append(
            [
                name,
                f"{tolerance:.0e}",
                f"{m['bound']:.1e}",
                f"{m['automatic']:.2f} s",
                ratio,
                process,
            ]
        )
    tables = [
        table(
            ["case", "tolerance", "bound", "automatic", "over one checked solve", "whole process"],
            rows,
        )
    ]
    rows = []
    for varying, label in ((False, "constant"), (True, "c(x, y) and d(x, y, t)")):
        m = measure(assembly, varying)
        rows.append(
            [
                label,
                f"{m['assembly']:.1f} s",
                f"{m['rest']:.1f} s",
                f"{m['assembly'] / m['rest']:.2f}",
            ]
        )
    tables.append(table(["coefficients", "assembly", "solve", "ratio"], rows))
    m = measure(further_solves)
    row = [f"{m['first']:.2f} s", f"{m['further']:.2f} s", f"{m['further'] / m['first']:.2f}"]
    return "\n\n".join([*tables, table(["first solve", "each further solve", "ratio"], [row])])
