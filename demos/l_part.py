"""An L-shaped part of two materials, meshed by Gmsh from l_part.geo.

    y_t − ∇·(c∇y) = v 1_ω,   c = 0.1 in the steel and 0.02 in the ceramic.

The materials and the cooler are physical groups of the mesh. The jump in c and the re-entrant
corner both rule out C¹ elements, so heatmix takes formulation II.
"""

from pathlib import Path

from mpi4py import MPI

import heatmix

problem = heatmix.Problem(
    mesh=Path(__file__).with_name("l_part.msh"),
    horizon=0.5,
    diffusion={"groups": {"steel": 0.1, "ceramic": 0.02}},
    initial=1,
    region={"group": "cooler"},
    epsilon=1e-4,
)
solution = heatmix.solve(problem, tolerance=1e-2)
solution.plot("out/l_part.png")

if MPI.COMM_WORLD.rank == 0:
    print(solution)
