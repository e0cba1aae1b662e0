"""Many initial states, and the worst of them.

The matrix does not depend on y₀, so a Controller sets it up once. The largest cost over ‖y₀‖ = 1
is then an eigenvalue problem, and as ε falls that cost tends to the observability constant.
"""

from mpi4py import MPI

import heatmix

problem = heatmix.Problem(
    box=[[0, 1]],
    horizon=0.5,
    diffusion=0.1,
    initial="sin(pi*x)",
    region=[[0.2, 0.5]],
    epsilon=1e-4,
)
controller = heatmix.Controller(problem)
costs = {k: controller.solve(f"sqrt(2)*sin({k}*pi*x)").cost for k in (1, 2, 3)}
worst = controller.worst_case()
worst.plot("out/many_states.png")

if MPI.COMM_WORLD.rank == 0:
    for k, cost in costs.items():
        print(f"mode {k}: cost {cost:.6g}")
    print(f"worst state: cost {worst.cost:.6g}")
