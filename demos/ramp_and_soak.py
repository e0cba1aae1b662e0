"""An aluminium platen follows a ramp and a soak, with three heating mats beneath it.

    C y_t − k Δy + d (y − 20) = Σ uᵢ(t) shapeᵢ,   0 ≤ uᵢ ≤ 200 W.

The platen is 15 mm thick and seen from above, meshed by Gmsh from platen.geo. Its two faces lose
heat to the air, which is the term d, and a cooled clamp holds its left edge. The mats' curves are
in watts. The profile rises by 8 °C a minute to 140 °C, and stays there.
"""

from pathlib import Path

from mpi4py import MPI

import heatmix

thickness, air = 0.015, 10  # m, W/(m² K)

problem = heatmix.Problem(
    mesh=Path(__file__).with_name("platen.msh"),
    depth=thickness,
    horizon=1500,
    capacity=2700 * 900,
    conductivity=170,
    potential=2 * air / thickness,
    source=2 * air / thickness * 20,
    initial=20,
    walls={"clamp": {"transfer": 200, "ambient": 20}, "rest": {"transfer": air, "ambient": 20}},
    heaters={
        name: {"region": {"group": name}, "power": True, "lower": 0, "upper": 200}
        for name in ("left", "middle", "right")
    },
    tracking={"profile": "min(20 + 8*t/60, 140)", "epsilon": 3e-5},
)
solution = heatmix.solve(problem, tolerance=1e-2)
solution.plot("out/ramp_and_soak.png")

if MPI.COMM_WORLD.rank == 0:
    print(solution)
