"""A steel billet in a furnace: simulate today's programme, and then plan a quicker one.

    C(y) y_t = (r k(y) y_r)_r / r,   k y_r = 20 (air − y) + 0.8 σ (air⁴ − y⁴) at r = 50 mm.

The steel is the carbon steel of EN 1993-1-2, whose capacity has a sharp peak at 735 °C, where its
crystals change. The core dwells there, and falls behind the surface. The billet is long, so only
its radius is solved. It has to be at 900 °C throughout, give or take 10, for two minutes.
"""

from mpi4py import MPI

import heatmix

degrees = [20, 200, 400, 600, 700, 725, 735, 750, 800, 900, 1200]
specific_heat = [440, 530, 606, 760, 1008, 1666, 5000, 1483, 803, 650, 650]  # J/(kg K)
air = {"boundary": ["x_max"], "acts_on": "ambient", "lower": 0, "upper": 1100}

billet = heatmix.Problem(
    box=[[0, 50]],
    coordinates="cylindrical",
    length_unit="mm",
    temperature_unit="C",
    horizon=1800,
    capacity=f"7850*interp(temp, {degrees}, {specific_heat})",
    conductivity="interp(temp, [20, 800, 1200], [53.3, 27.3, 27.3])",
    initial=20,
    walls={"x_max": {"transfer": 20, "emissivity": 0.8, "ambient": 0}},
    heaters={"air": air | {"curve": 905}},
    probes={"core": [0], "surface": [50]},
    tolerance=1e-3,
)
today = heatmix.simulate(billet)
today.plot("out/furnace_today.png")

plan = heatmix.solve(
    billet,
    heaters={"air": air},
    target=900,
    reach_max=10,
    hold=120,
    minimise="time",
    segments=2,
    tolerance=1e-2,
)
plan.plot("out/furnace.png")

if MPI.COMM_WORLD.rank == 0:
    print(
        f"With the air at 905 °C, the core is at {today.probe('core', 1200):.1f} °C after 20 min."
    )
    print(plan)
