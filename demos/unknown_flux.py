"""Recover the flux that entered a plate from two noisy thermocouples.

    C y_t = k y_xx,   −k y_x = u(t) at x = 0,   y_x = 0 at x = L,   y(0) = 20.

The true u is a triangle, which is a sum of three ramps. The readings do not come from heatmix,
but from the closed-form response to the ramp u = t, with λₙ = (k/C)(nπ/L)²:

    y − 20 = [t²/2 + 2 Σ cos(nπx/L) (λₙt − 1 + exp(−λₙt))/λₙ²] / (CL).

Given the noise, heatmix picks the regularisation that fits the readings just that well. The band
shows what the noise does to the curve. It does not show that regularising rounds off the corners.
"""

from pathlib import Path

import numpy as np
from mpi4py import MPI

import heatmix

length, capacity, conductivity, noise = 0.02, 3.6e6, 45, 0.3
corners, fluxes = [10, 40, 70], [0, 2e5, 0]
sensors = {"front": 0.005, "back": 0.02}


def ramp(x, t):
    waves = np.arange(1, 2001)[:, None] * np.pi / length
    rates, t = conductivity / capacity * waves**2, np.maximum(t, 0)
    modes = np.cos(waves * x) * (rates * t + np.expm1(-rates * t)) / rates**2
    return (t**2 / 2 + 2 * modes.sum(axis=0)) / (capacity * length)


def temperature(x, t):
    bends = np.diff(np.diff(fluxes) / np.diff(corners), prepend=0, append=0)
    return 20 + sum(bend * ramp(x, t - start) for start, bend in zip(corners, bends, strict=True))


times, random = np.arange(2.5, 101, 2.5), np.random.default_rng(1)
readings = [temperature(x, times) + random.normal(0, noise, len(times)) for x in sensors.values()]
if MPI.COMM_WORLD.rank == 0:
    Path("out").mkdir(exist_ok=True)
    rows, header = np.transpose([times, *readings]), ",".join(["time", *sensors])
    np.savetxt("out/readings.csv", rows, "%.2f", ",", header=header, comments="")
MPI.COMM_WORLD.barrier()

problem = heatmix.Problem(
    box=[[0, length]],
    horizon=100,
    capacity=capacity,
    conductivity=conductivity,
    initial=20,
    walls={"rest": "insulated"},
    heaters={"torch": {"boundary": ["x_min"]}},
    measurements={
        "table": "out/readings.csv",
        "sensors": sensors,
        "find": ["torch"],
        "noise": noise,
    },
)
solution = heatmix.reconstruct(problem, tolerance=1e-2)
figure = solution.plot()

if MPI.COMM_WORLD.rank == 0:
    t = np.linspace(0, 100, 401)
    true = np.interp(t, corners, fluxes)
    panel = next(axes for axes in figure.axes if axes.get_title() == "heater torch")
    panel.plot(t, true, "k--", linewidth=1, label="true flux")
    panel.legend(
        loc="upper center", bbox_to_anchor=(0.5, -0.24), ncols=2, frameon=False, fontsize=8
    )
    figure.savefig("out/unknown_flux.png", dpi=160)
    error = np.linalg.norm(solution.heater("torch", t) - true) / np.linalg.norm(true)
    print(solution)
    print(f"It is {error:.0%} from the true flux, whose energy is {np.trapezoid(true, t):.4g}.")
