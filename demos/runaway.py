"""Cool a rod whose own heat would run away with it: a semilinear control.

    y_t − 0.1 y_xx = 5 y log(2 + y²)^0.7 + v on (0.2, 0.8),   y = 0 at both ends.

In a formula the temperature is `temp`, since `y` is a coordinate. Left alone, the rod grows by a
factor of over ten million. No first guess is needed: heatmix linearises about whole trajectories,
and never has to simulate a control that fails. The optimum is local, and its error an estimate.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import heatmix

problem = heatmix.Problem(
    box=[[0, 1]],
    horizon=0.5,
    diffusion=0.1,
    source="5*temp*log(2 + temp^2)^0.7",
    initial="10*sin(pi*x)",
    region=[[0.2, 0.8]],
    epsilon=1e-4,
    probes={"middle": [0.5]},
)
alone, cooled = heatmix.simulate(problem, tolerance=1e-3), heatmix.solve(problem)
print(cooled)
print(f"Left alone, the middle ends at {alone.probes['middle']['final']:.3g}.")

x, t = np.linspace(0, 1, 201), np.linspace(0, 0.5, 201)
figure = Figure((11, 3.2), layout="constrained")
middle, *maps = figure.subplots(1, 3)
middle.plot(t, alone.probe("middle", t), label="left alone")
middle.plot(t, cooled.probe("middle", t), label="controlled")
middle.set(xlabel="t", title="y at the middle")
middle.set_yscale("symlog", linthresh=10)
middle.legend(frameon=False)
for axes, name, field in zip(
    maps, ("state y", "control v"), (cooled.state, cooled.control), strict=True
):
    values = np.array([field(x, time) for time in t])
    size = np.abs(values).max()
    figure.colorbar(axes.pcolormesh(x, t, values, cmap="RdBu_r", vmin=-size, vmax=size))
    axes.set(xlabel="x", ylabel="t", title=name)
Path("out").mkdir(exist_ok=True)
figure.savefig("out/runaway.png", dpi=130)
