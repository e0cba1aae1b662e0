"""Münch and Souza's method on their benchmark, and then the fast way to the same answer.

    mpirun -n 2 python demos/formulation_1.py

Cool a rod toward zero by acting on ω = (0.2, 0.5) only:

    y_t − y_xx/10 = v 1_ω,   y = 0 at both ends,   y(0) = sin πx,

with the v that minimises ½‖ρ₀v‖² + ‖y(T)‖²/(2ε). The control is ρ₀⁻²φ, where φ solves the
backward heat equation L*φ = 0. Formulation I imposes that equation in L² with a multiplier λ,
which turns out to be the state y:

    a(φ, φ̄) + b(φ̄, λ) = l(φ̄),   b(φ, λ̄) = 0   for all φ̄ and λ̄.

L*φ holds second derivatives, so φ takes the C¹ element of Bogner, Fox and Schmit.
"""

import inspect
import textwrap

from mpi4py import MPI

import heatmix
from heatmix.formulations.penalised import Penalised


def show(title, content):
    if MPI.COMM_WORLD.rank == 0:
        print(f"{title}\n\n{textwrap.indent(str(content).rstrip(), '    ')}\n", flush=True)


problem = heatmix.Problem(
    box=[[0, 1]],
    horizon=0.5,
    diffusion=0.1,
    initial="sin(pi*x)",
    region=[[0.2, 0.5]],
    epsilon=1e-4,
)
grid = {"formulation": "I", "degree": 3, "cells": 80, "steps": 40}

show("1. The paper's formulation I, in UFL:", textwrap.dedent(inspect.getsource(Penalised.forms)))

assembled = heatmix.solve(problem, solver="fieldsplit", **grid)
show(
    "2. DOLFINx assembles it on the space-time mesh, with the Bogner-Fox-Schmit element built in\n"
    f"   Basix, and PETSc's fieldsplit solves it. MPI ranks: {MPI.COMM_WORLD.size}.",
    assembled,
)

product = heatmix.solve(problem, check=False, **grid)
show(
    "3. The default solver applies the same system as space ⊗ time, and never assembles it:",
    "\n".join(
        f"{each.solver:12}cost {each.cost:.8f} in {each.seconds['solve']:.2f} s"
        for each in (assembled, product)
    ),
)

solution = heatmix.solve(problem)
solution.plot("out/formulation_1.png")
show("4. Left to itself, heatmix also picks the grid, and draws out/formulation_1.png:", solution)
