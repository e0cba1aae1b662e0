"""Preheat a mould to 180 °C in fifteen minutes, with three heaters that cannot cool.

    C y_t − ∇·(c∇y) = Σ u_k(t) 1_k,   c∇y·n = h(20 − y),   0 ≤ u_k ≤ 2·10⁷ W/m³.

Gmsh meshed mould.geo: a steel block, an aluminium insert around the cavity, and three cartridges of
about 250 W. The air cools the mould, and the press under its base cools it more.
"""

from pathlib import Path

from mpi4py import MPI

import heatmix

problem = heatmix.Problem(
    mesh=Path(__file__).with_name("mould.msh"),
    horizon=900,
    conductivity={"groups": {"steel": 30, "aluminium": 160}},
    capacity={"groups": {"steel": 3.6e6, "aluminium": 2.4e6}},
    initial=20,
    target=180,
    walls={"base": {"transfer": 40, "ambient": 20}, "rest": {"transfer": 10, "ambient": 20}},
    heaters={
        name: {"region": {"group": name}, "lower": 0, "upper": 2e7}
        for name in ("left", "middle", "right")
    },
    weight="uniform",
    epsilon=1e-19,
)
solution = heatmix.solve(problem, tolerance=1e-2)
solution.plot("out/mould.png", times=[450, 900])

if MPI.COMM_WORLD.rank == 0:
    print(solution)
