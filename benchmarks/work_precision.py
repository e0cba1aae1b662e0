"""Seconds against accuracy, for heatmix and its rivals, each along a ladder of its settings."""

from importlib import import_module
from importlib.util import find_spec

from matplotlib.figure import Figure

import heatmix
from benchmarks import cases
from benchmarks.measuring import best_of, measure, table

ACCURACY = {
    "paper-1e-8": 5e-5,
    "square-1e-4": 1e-5,
    "square-1e-8": 1e-4,
    "cube": 2e-4,
    "disk": 1e-4,
}

COARSE, MEDIUM = [0, 0.2, 0.5, 0.75, 1], [0, 0.2, 0.35, 0.5, 0.62, 0.78, 1]
FINE, THIRDS = [0, 0.1, 0.2, 0.35, 0.5, 0.58, 0.68, 0.82, 1], [0, 0.2, 0.6, 1]
TENTHS = [i / 10 for i in range(11)]

# (nodes on each axis or rings of the disk, degree in space, degree in time, steps, r, rtol)
OURS = {
    "paper-1e-8": [
        (MEDIUM, 9, 9, 4, 0.01, 1e-7),
        (TENTHS, 9, 9, 6, 0.01, 1e-7),
        (TENTHS, 9, 9, 9, 0.01, 1e-9),
    ],
    "square-1e-4": [
        (COARSE, 7, 5, 2, 0.1, 1e-4),
        (COARSE, 7, 7, 3, 0.1, 1e-6),
        (COARSE, 9, 9, 2, 1, 1e-6),
        (MEDIUM, 9, 9, 3, 1, 1e-8),
    ],
    "square-1e-8": [
        (COARSE, 9, 9, 4, 0.01, 1e-6),
        (MEDIUM, 9, 9, 5, 0.01, 1e-7),
        (FINE, 9, 9, 5, 0.01, 1e-7),
        (TENTHS, 9, 9, 7, 0.01, 1e-8),
    ],
    "cube": [
        (THIRDS, 7, 5, 2, 0.1, 1e-4),
        (THIRDS, 9, 7, 2, 0.1, 1e-6),
        ([0, 0.2, 0.4, 0.6, 0.8, 1], 9, 7, 3, 1, 1e-7),
    ],
    "disk": [
        (5, 2, 3, 2, None, 1e-4),
        (5, 3, 3, 3, None, 1e-5),
        (5, 4, 3, 3, None, 1e-5),
        (8, 3, 5, 2, None, 1e-5),
    ],
}
# By degree: (cells on each axis or rings of the disk, steps, the rtol of conjugate gradients)
HUM = {
    2: {
        "paper-1e-8": [(50, 200, 1e-8), (60, 400, 1e-9), (80, 700, 1e-9), (120, 1600, 1e-9)],
        "square-1e-4": [(10, 40, 1e-4), (20, 100, 1e-5), (30, 200, 1e-5), (30, 360, 1e-5)],
        "square-1e-8": [(20, 100, 1e-7), (30, 200, 1e-8), (30, 290, 1e-8)],
        "cube": [(5, 20, 1e-3), (10, 60, 1e-4), (15, 130, 1e-4)],
        "disk": [(8, 30, 1e-4), (12, 60, 1e-5), (16, 100, 1e-5), (24, 140, 1e-5)],
    },
    4: {
        "paper-1e-8": [(10, 200, 1e-8), (20, 660, 1e-9), (20, 1600, 1e-9)],
        "square-1e-4": [(10, 40, 1e-4), (10, 100, 1e-5), (10, 280, 1e-5)],
        "square-1e-8": [(10, 100, 1e-7), (10, 270, 1e-8)],
        "cube": [(5, 30, 1e-4), (5, 110, 1e-4)],
        "disk": [(5, 30, 1e-4), (5, 80, 1e-5), (8, 90, 1e-5)],
    },
}
# The same for dolfinx-adjoint, with degree 4. The other cases would take it many minutes each.
ADJOINT = {
    "square-1e-4": [(10, 40, 1e-4), (10, 320, 1e-5)],
    "disk": [(5, 30, 1e-4), (5, 80, 1e-5), (8, 90, 1e-5)],
}
TOLERANCES = (1e-2, 1e-3, 1e-4)
STYLES = ("o-", "o:", "s-", "^--", "D-")


def ours(name, grid, degree, in_time, steps, r, rtol):
    d = 2 if name == "disk" else len(cases.keys(name)["box"])
    space = {"rings": grid} if name == "disk" else {"grid": [grid] * d}
    problem = cases.problem(name, **space, degree=[degree] * d + [in_time], steps=steps, r=r)
    best = best_of(
        lambda: heatmix.solve(problem, check=False, petsc=f"-ksp_rtol {rtol}"),
        lambda s: s.seconds["solve"],
    )
    return {
        "error": cases.error(name, best.cost, best.final_norm),
        "seconds": best.seconds["solve"],
    }


def automatic(name, tolerance):
    problem = cases.problem(name, rings=5, tolerance=tolerance)
    best = best_of(lambda: heatmix.solve(problem), lambda s: s.seconds["total"])
    error = cases.error(name, best.cost, best.final_norm)
    return {"error": error, "seconds": best.seconds["total"]}


def rival(module, name, degree, cells, steps, rtol):
    solve, problem = import_module(f"benchmarks.{module}").solve, cases.problem(name, rings=cells)
    *figures, seconds = best_of(lambda: solve(problem, cells, degree, steps, rtol), lambda r: r[2])
    return {"error": cases.error(name, *figures), "seconds": seconds}


def at_accuracy(points, accuracy):
    """The fastest run that is accurate enough."""
    return min(
        (p for p in points if p["error"] <= accuracy), key=lambda p: p["seconds"], default=None
    )


def curves_of(name):
    measure(ours, name, *OURS[name][-1]), measure(automatic, name, TOLERANCES[-1])  # these compile
    curves = {
        "heatmix, solve alone": [measure(ours, name, *settings) for settings in OURS[name]],
        "heatmix, automatic and checked": [measure(automatic, name, t) for t in TOLERANCES],
    }
    for degree, ladders in HUM.items():
        curves[f"HUM, degree {degree}"] = [
            measure(rival, "hum", name, degree, *settings) for settings in ladders[name]
        ]
    ladder = ADJOINT.get(name, []) if find_spec("dolfinx_adjoint") else []
    curves["dolfinx-adjoint"] = [measure(rival, "adjoint", name, 4, *each) for each in ladder]
    return curves


def run(folder):
    figure, times, ratios = Figure((15, 3.4), layout="constrained"), [], []
    for axes, (name, accuracy) in zip(figure.subplots(1, 5), ACCURACY.items(), strict=True):
        curves = curves_of(name)
        for (label, points), style in zip(curves.items(), STYLES, strict=True):
            axes.loglog(*([p[k] for p in points] for k in ("error", "seconds")), style, label=label)
        axes.axvline(accuracy, color="0.6", linewidth=0.8)
        axes.set(title=name, xlabel="relative error", ylabel="seconds")
        axes.invert_xaxis()
        best = [at_accuracy(points, accuracy) for points in curves.values()]
        seconds = [each and each["seconds"] for each in best]
        times.append([name, f"{accuracy:.0e}", *(f"{s:.3g} s" if s else "" for s in seconds)])
        ratios.append(
            [name]
            + [
                " / ".join(f"{theirs / mine:.3g}" for mine in seconds[:2] if mine) if theirs else ""
                for theirs in seconds[2:]
            ]
        )
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False
    )
    figure.savefig(folder / "work-precision.png", dpi=110)
    heads = ["ratio to the solve alone / to the checked answer", *list(curves)[2:]]
    return table(["case", "error", *curves], times) + "\n\n" + table(heads, ratios)
