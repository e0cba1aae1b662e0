"""Bring a mould's cavity to 180 °C as soon as can be, hold it and burn nothing, in six steps.

    C y_t − ∇·(c∇y) = Σ u_k(t) 1_k,   c∇y·n = h(20 − y),   0 ≤ u_k ≤ 2·10⁷ W/m³,   y ≤ 200 °C.

Gmsh meshed mould.geo: a steel block, an aluminium insert around the cavity, and three cartridges of
about 250 W. The air cools the mould, and the press under its base cools it more. The cavity's face
has to be within 2 °C of its target for two minutes.
"""

from pathlib import Path

from mpi4py import MPI

import heatmix

air = {"transfer": 10, "ambient": 20}
problem = heatmix.Problem(
    mesh=Path(__file__).with_name("mould.msh"),
    temperature_unit="C",
    horizon=1800,  # the longest that is allowed
    conductivity={"groups": {"steel": 30, "aluminium": 160}},
    capacity={"groups": {"steel": 3.6e6, "aluminium": 2.4e6}},
    initial=20,
    target=180,
    walls={
        "base": {"transfer": 40, "ambient": 20},
        "cavity": {"where": "0.044 < x < 0.106 and 0.029 < y < 0.071 and 0.044 < z < 0.0599"} | air,
        "rest": air,
    },
    heaters={
        name: {"region": {"group": name}, "lower": 0, "upper": 2e7}
        for name in ("left", "middle", "right")
    },
    probes={"floor": [0.075, 0.05, 0.045]},
    limits={"anywhere": {"upper": 200}},
    reach_max=2,
    reach_on={"boundary": ["cavity"]},
    hold=120,
    minimise="time",
    segments=6,
)
solution = heatmix.solve(problem, tolerance=1e-2)
solution.plot("out/mould.png")

if MPI.COMM_WORLD.rank == 0:
    print(solution)
