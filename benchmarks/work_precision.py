"""Seconds against accuracy, for heatmix and for HUM, each along a ladder of its best settings."""

import numpy as np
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
        "disk": [(5, 30, 1e-4), (5, 80, 1e-5), (8, 110, 1e-5)],
    },
}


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


def baseline(name, degree, cells, steps, rtol):
    from benchmarks import hum

    problem = cases.problem(name, rings=cells)
    *figures, seconds = best_of(
        lambda: hum.solve(problem, cells, degree, steps, rtol), lambda r: r[2]
    )
    return {"error": cases.error(name, *figures), "seconds": seconds}


def at_accuracy(points, accuracy):
    """The fastest run that is accurate enough."""
    return min(
        (p for p in points if p["error"] <= accuracy), key=lambda p: p["seconds"], default=None
    )


def run(folder):
    figure, rows = Figure((15, 3.4), layout="constrained"), []
    for axes, (name, accuracy) in zip(figure.subplots(1, 5), ACCURACY.items(), strict=True):
        measure(ours, name, *OURS[name][-1])  # compiles what is needed
        curves = {"heatmix": [measure(ours, name, *settings) for settings in OURS[name]]}
        for degree, ladders in HUM.items():
            curves[f"HUM, degree {degree}"] = [
                measure(baseline, name, degree, *s) for s in ladders[name]
            ]
        for (label, points), style in zip(curves.items(), ("o-", "s-", "^--"), strict=True):
            axes.loglog(
                *np.transpose([(p["error"], p["seconds"]) for p in points]), style, label=label
            )
        axes.axvline(accuracy, color="0.6", linewidth=0.8)
        axes.set(title=name, xlabel="relative error", ylabel="seconds")
        axes.invert_xaxis()
        mine, *theirs = (at_accuracy(points, accuracy) for points in curves.values())
        row = [name, f"{accuracy:.0e}"]
        for best in (mine, *theirs):
            row.append(
                f"{best['seconds']:.3g} s, {best['megabytes']:.0f} MB" if best else "not reached"
            )
        rows.append(
            row + [f"{b['seconds'] / mine['seconds']:.0f}" if b and mine else "" for b in theirs]
        )
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    figure.savefig(folder / "work-precision.png", dpi=110)
    return table(["case", "error", *curves, "ratio to degree 2", "ratio to degree 4"], rows)
