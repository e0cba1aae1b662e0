"""Recompute the tables of Münch and Souza's paper, on its grids.

    python demos/paper_tables.py [inf-sup] [condition] [I] [II] [III] [iterations] [--cells 160]

A grid has half as many steps as cells, so the paper's h is √2/cells. II and III use the corrected
forms, and II has no residual. docs/paper.md sets the results beside the paper's.
"""

import argparse
from functools import cache

import numpy as np
from mpi4py import MPI

import heatmix

BENCHMARK = heatmix.Problem(
    box=[[0, 1]], horizon=0.5, diffusion=0.1, initial="sin(pi*x)", region=[[0.2, 0.5]], epsilon=0
)
EPSILONS, RS = (1e-2, 1e-4, 1e-8), (1e-2, 1, 1e2)
X, DX = (np.arange(4000) + 0.5) / 4000, 1 / 4000


@cache
def analysis(epsilon, r, cells):
    return heatmix.analyse(BENCHMARK, epsilon=epsilon, r=r, cells=cells)


@cache
def solution(epsilon, r, cells):
    method = {"degree": 3, "cells": cells, "steps": cells // 2, "solver": "fieldsplit"}
    return heatmix.solve(BENCHMARK, epsilon=epsilon, r=r, check=False, **method)


def show(title, grids, rows):
    if MPI.COMM_WORLD.rank == 0:
        print(f"\n{title}\n{'cells':24}" + "".join(f"{n:11}" for n in grids))
        for name, values in rows.items():
            print(f"{name:24}" + "".join(f"{value:11.5g}" for value in values), flush=True)


def for_each_epsilon(title, grids, figure):
    for r in RS:
        rows = {f"ε = {e:g}": [figure(e, r, n) for n in grids] for e in (*EPSILONS, 0)}
        show(f"{title}, r = {r:g}", grids, rows)


def errors(grids, names, **keys):
    rows = heatmix.study(BENCHMARK, cells=grids, **keys).rows
    names = ("dofs", "control_error", "state_error", *names)
    return {name.replace("_", " "): [row[name] for row in rows] for name in names}


def inf_sup(grids):
    for_each_epsilon("Inf-sup constant", grids[1:], lambda *at: analysis(*at).inf_sup)


def condition(grids):
    for_each_epsilon(
        "κ of the Schur complement", grids[1:], lambda *at: analysis(*at).condition_schur
    )
    for_each_epsilon("κ of A", grids, lambda *at: analysis(*at).condition_a)
    for_each_epsilon("κ of the system", grids, lambda *at: analysis(*at).condition_system)


def iterations(grids):
    for_each_epsilon("Conjugate-gradient iterations", grids, lambda *at: solution(*at).iterations)


def first(grids):
    for r in RS:
        for epsilon in EPSILONS:
            rows = errors(grids, ["residual"], epsilon=epsilon, r=r)
            finals = (solution(epsilon, r, n).state(X, 0.5) for n in grids)
            rows["‖λ(T)‖"] = [np.sqrt(DX * y @ y) for y in finals]
            show(f"Formulation I, ε = {epsilon:g}, r = {r:g}", grids, rows)


def second(grids):
    show("Formulation II, ε = 0.0001", grids, errors(grids, [], epsilon=1e-4, formulation="II"))


def third(grids):
    grids, times = grids[2:] or grids[-1:], (np.arange(200) + 0.5) / 400
    for r in RS:
        rows = errors(grids, ["residual", "cost", "simulated_final_norm"], r=r)
        states = (np.array([solution(0, r, n).state(X, t) for t in times]) for n in grids)
        rows["‖λ/ρ‖"] = [np.sqrt(0.5 * np.mean(y**2)) for y in states]
        show(f"Formulation III, r = {r:g}; errors are against a finer solve", grids, rows)


TABLES = {
    "inf-sup": inf_sup,
    "condition": condition,
    "I": first,
    "II": second,
    "III": third,
    "iterations": iterations,
}

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("tables", nargs="*", metavar="TABLE", help=", ".join(TABLES))
parser.add_argument("--cells", type=int, default=160, help="the finest grid (160)")
arguments = parser.parse_args()
if not set(arguments.tables) <= set(TABLES) or arguments.cells < 20:
    parser.error(f"choose tables from {', '.join(TABLES)}, and at least 20 cells")
for table in arguments.tables or TABLES:
    TABLES[table]([n for n in (10, 20, 40, 80, 160, 320, 640) if n <= arguments.cells])
