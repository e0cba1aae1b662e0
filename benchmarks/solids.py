"""Tetrahedra, automatic and checked, at two sizes and on two ranks."""

import time
from dataclasses import replace

import numpy as np

import heatmix
from benchmarks import cases
from benchmarks.measuring import PROBLEMS, measure, table
from heatmix.meshes.mesh import Group, Mesh

# A Chebyshev series in (M + gK)⁻¹M finds the cube's cost to 1.5e-4 in so many solves, unchecked.
SOLVES = 110


def factorised(count):
    """The work of that series: assembly for degree 2, one factorisation, and the solves."""
    from benchmarks import hum
    from heatmix.runtime.factorisation import Factorisation, distributed

    problem = heatmix.Problem(**cases.tetrahedra(count))
    parts = hum.discretised(problem, None, 2)
    hum.assemble(problem, *parts)  # loads the compiled forms
    start = time.perf_counter()
    mass, stiffness, _, load = hum.assemble(problem, *parts)
    factors = Factorisation(distributed(mass + 0.06 * stiffness), "M + gK", small=False)
    for _ in range(SOLVES):
        load = mass @ factors(load[None])[0]
    return {"seconds": time.perf_counter() - start}


def checked(problem):
    solution = heatmix.solve(problem)
    assert solution.converged
    cells, seconds = len(problem.mesh.cells), solution.seconds["total"]
    return {"cells": cells, "seconds": seconds, "bound": solution.error_bound}


def cube(count):
    return checked(heatmix.Problem(**cases.tetrahedra(count), tolerance=4e-3))


def mould(split):
    from heatmix.elements.meshing import refined

    problem = heatmix.load(PROBLEMS / "mould.toml")
    if split:
        fine, parents = refined(problem.mesh, np.arange(len(problem.mesh.cells)))
        groups = tuple(
            Group(group.name, group.number, np.flatnonzero(np.isin(parents, group.cells)))
            for group in problem.mesh.groups
        )
        problem = replace(
            problem, mesh=Mesh("mould", fine.shape, fine.points, fine.cells, "basix", groups)
        )
    return checked(problem)


def run(folder):
    def row(label, m, ratio):
        size = f"{m['seconds']:.0f} s", f"{m['megabytes']:.0f} MB"
        return [label, f"{m['cells']:,}", f"{m['bound']:.1e}", *size, ratio]

    def times(a, b, key="seconds"):
        return a[key] / b[key]

    measure(cube, 15), measure(mould, False)  # compiles what is needed
    pairs = [(measure(factorised, 15), measure(cube, 15)) for _ in range(3)]
    unit, small = (min(runs, key=lambda m: m["seconds"]) for runs in zip(*pairs, strict=True))
    large = measure(cube, 30)
    two, part, split = measure(cube, 30, ranks=2), measure(mould, False), measure(mould, True)
    gain = f"{times(large, two):.2f} times as fast, with {times(two, large, 'megabytes'):.0%} each"
    rows = [
        row("cube", small, f"{times(small, unit):.1f} × {unit['seconds']:.1f} s"),
        row("cube", large, f"{times(large, small):.1f} × the line above"),
        row("the same on two ranks", two, gain),
        row("mould", part, f"{times(part, unit):.1f} × {unit['seconds']:.1f} s"),
        row("mould", split, f"{times(split, part):.1f} × the line above"),
    ]
    return table(["problem", "tetrahedra", "bound", "time", "peak memory", "ratio"], rows)
