"""A steel part in air, from its data sheet to its heating plan.

    C y_t − k Δy = 0,   k ∂y/∂n = u(t) on the pad, and h (20 − y) elsewhere.

A bar of 200 × 40 mm lies on a heating pad, and has to be at 150 °C after 25 minutes, give or take
1 °C as a root mean square. The pad cannot cool, and gives at most 15 kW/m². Of all the curves u
that do this, heatmix finds the one with the least ∫u² dt. The bar is long, so its cross-section
is solved, and energies are for each metre of its length.
"""

import numpy as np
from mpi4py import MPI

import heatmix

density, specific_heat, conductivity = 7850, 460, 45  # kg/m³, J/(kg K), W/(m K)

problem = heatmix.Problem(
    box=[[0, 0.2], [0, 0.04]],
    horizon=1500,
    capacity=density * specific_heat,
    conductivity=conductivity,
    initial=20,
    target=150,
    walls={"y_min": "insulated", "rest": {"transfer": 15, "ambient": 20}},
    heaters={"pad": {"boundary": ["y_min"], "lower": 0, "upper": 15e3}},
    reach_rms=1,
    weight="uniform",
)
solution = heatmix.solve(problem, tolerance=1e-2)
solution.plot("out/steel_part.png")

if MPI.COMM_WORLD.rank == 0:
    print(solution)
    minutes = np.array([0, 5, 10, 15, 20, 22, 24])
    for minute, flux in zip(minutes, solution.heater("pad", 60 * minutes), strict=True):
        print(f"at {minute:2} min, {flux / 1e3:4.1f} kW/m²")
    stored = density * specific_heat * 0.2 * 0.04 * (150 - 20)
    print(f"the pad gives {solution.energy / 1e6:.2f} MJ/m; 150 °C holds {stored / 1e6:.2f} MJ/m")
