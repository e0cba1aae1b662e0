"""A steel slab under a burner, which has to end at 300 °C throughout.

    C y_t = k y_xx,   k y_x = 20 (20 − y) + u(t) under the burner,   0 ≤ u ≤ upper.

The heat needs minutes to cross the slab, so the burner overheats the face and then goes out, and
the slab evens out. A weaker burner cannot arrive: heatmix then says how near it comes.
"""

import warnings

from mpi4py import MPI

import heatmix


def burner(upper):
    return {"burner": {"boundary": ["x_max"], "lower": 0, "upper": upper}}


problem = heatmix.Problem(
    box=[[0, 0.1]],
    horizon=1800,
    capacity=3.6e6,
    conductivity=45,
    initial=20,
    target=300,
    walls={"x_min": "insulated", "x_max": {"transfer": 20, "ambient": 20}},
    heaters=burner(67e3),
    reach_rms=1,
    weight="uniform",
    tolerance=1e-2,
)
solution = heatmix.solve(problem)
solution.plot("out/burner.png")

with warnings.catch_warnings(action="ignore", category=heatmix.HeatmixWarning):
    weak = heatmix.solve(problem, heaters=burner(40e3))

if MPI.COMM_WORLD.rank == 0:
    print(solution)
    print("With 40 kW/m²:", *weak.warnings)
