"""How time and memory grow with the unknowns, and what a second rank gains."""

import heatmix
from benchmarks import cases
from benchmarks.measuring import measure, table

TEN_TIMES = {
    "box, degree 7": [
        ("cube", {"degree": 7, "cells": n, "steps": k, "r": 1}) for n, k in ((5, 4), (10, 7))
    ],
    "mesh, degree 3": [("disk", {"degree": 3, "rings": n, "steps": 4}) for n in (16, 51)],
}
A_MINUTE = {
    "cylinder": (
        "square-1e-4",
        {"degree": 3, "cells": 30, "steps": 15, "r": 1, "solver": "fieldsplit"},
    ),
    "product on a box": ("cube", {"degree": 9, "cells": 15, "steps": 8, "r": 1}),
    "product on a mesh": ("disk", {"degree": 4, "rings": 60, "steps": 4}),
}
MILLION = {"degree": 3, "cells": 640, "steps": 320, "r": 1}


def solved(name, method):
    small = {key: 2 for key in ("cells", "steps", "rings") if key in method}
    heatmix.solve(cases.problem(name, **method | small), check=False)  # compiles what is needed
    solution = heatmix.solve(cases.problem(name, **method), check=False)
    return {"seconds": solution.seconds["solve"], "dofs": solution.dofs, "cost": solution.cost}


def growth(folder):
    rows = []
    for label, sizes in TEN_TIMES.items():
        small, large = (measure(solved, *size) for size in sizes)
        ratios = (f"{large[key] / small[key]:.1f}" for key in ("dofs", "seconds", "megabytes"))
        rows.append(
            [
                label,
                f"{large['dofs']:,}",
                f"{large['seconds']:.1f} s, {large['megabytes']:.0f} MB",
                *ratios,
            ]
        )
    return table(["path", "larger size", "its cost", "× unknowns", "× time", "× memory"], rows)


def ranks(folder):
    rows = []
    for label, case in A_MINUTE.items():
        one, two = (measure(solved, *case, ranks=n) for n in (1, 2))
        gain = one["seconds"] / two["seconds"]
        rows.append(
            [
                label,
                f"{one['dofs']:,}",
                f"{one['seconds']:.0f} s",
                f"{two['seconds']:.0f} s",
                f"{gain:.2f}",
            ]
        )
    return table(["path", "unknowns", "one rank", "two ranks", "gain"], rows)


def large(folder):
    rows = []
    for solver in ("fieldsplit", "tensor"):
        for label, epsilon in (("I", 1e-4), ("III", 0)):
            m = measure(solved, "paper-1e-4", MILLION | {"solver": solver, "epsilon": epsilon})
            name = f"640 × 320 cells of degree 3, {label}, {solver}"
            rows.append(
                [name, f"{m['seconds']:.0f} s", f"{m['megabytes']:.0f} MB", f"{m['cost']:.8g}"]
            )
    return table(["problem", "time", "peak memory", "cost"], rows)
