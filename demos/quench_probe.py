"""Measure an oil's boiling curve h(temp) with one thermocouple at the centre of a quench probe.

    C(y) y_t = (r k(y) y_r)_r / r,   −k y_r = h(y)(y − 60) at r = 6.25 mm,   y(0) = 850 °C.

A film of vapour insulates the hot probe, bubbles then carry heat off fast, and at last the oil only
flows past. So h has a peak. It is written as a broken line, whose five values are parameters, and
all five start from one guess. The readings do not come from heatmix, but from finite volumes.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp

import heatmix

radius, knots, true = 6.25e-3, [60, 300, 450, 600, 850], [300, 700, 3200, 2000, 250]
capacity, conductivity = ([0, 900], [3.8e6, 5.4e6]), ([0, 900], [14, 28])

nodes = np.linspace(0, radius, 101)
faces = np.concatenate([[0], (nodes[1:] + nodes[:-1]) / 2, [radius]])


def rate(t, y):
    inward = np.interp((y[1:] + y[:-1]) / 2, *conductivity) * np.diff(y) / np.diff(nodes)
    flux = np.concatenate([[0], inward, [np.interp(y[-1], knots, true) * (60 - y[-1])]])
    return np.diff(faces * flux) / np.diff(faces**2 / 2) / np.interp(y, *capacity)


times, start = np.arange(0, 40.1, 0.5), np.full(len(nodes), 850.0)
core = solve_ivp(rate, (0, 40), start, "LSODA", times, rtol=1e-8, lband=1, uband=1).y[0]
readings = core + np.random.default_rng(1).normal(0, 1.5, len(times))
Path("out").mkdir(exist_ok=True)
np.savetxt("out/quench.csv", np.c_[times, readings], "%.1f", ",", header="time,core", comments="")

names = [f"h{knot}" for knot in knots]
problem = heatmix.Problem(
    parameters={name: {"guess": 1000, "lower": 0} for name in names},
    box=[[0, radius]],
    coordinates="cylindrical",
    temperature_unit="C",
    horizon=40,
    capacity="interp(temp, {}, {})".format(*capacity),
    conductivity="interp(temp, {}, {})".format(*conductivity),
    initial=850,
    walls={"x_max": {"transfer": f"interp(temp, {knots}, [{', '.join(names)}])", "ambient": 60}},
    probes={"surface": [radius]},
    measurements={"table": "out/quench.csv", "sensors": {"core": [0]}, "find": names},
)
solution = heatmix.reconstruct(problem, tolerance=1e-3)
print(solution)

values, errors = np.transpose(
    [[p["value"], p["standard_error"]] for p in solution.parameters.values()]
)
print(f"The furthest value is {np.max(np.abs(values - true) / errors):.1f} standard errors off.")

figure = Figure((11, 3.2), layout="constrained")
cooling, residuals, boiling = figure.subplots(1, 3)
cooling.plot(times, readings, "k.", markersize=3, label="thermocouple")
cooling.plot(times, solution.state(0.0, times), label="core, fitted")
cooling.plot(times, solution.probe("surface", times), label="surface")
cooling.set(xlabel="time (s)", ylabel="temperature (°C)")
residuals.plot(times, readings - solution.state(0.0, times), "k.", markersize=3)
residuals.set(xlabel="time (s)", ylabel="reading − fit (°C)")
boiling.axhline(1000, color="grey", linestyle=":", label="guess")
boiling.errorbar(knots, values, 2 * errors, capsize=3, label="fitted, ± 2 standard errors")
boiling.plot(knots, true, "k--", linewidth=1, label="true", zorder=3)
boiling.set(xlabel="surface temperature (°C)", ylabel="h (W/(m² K))", ylim=(0, 4400))
for axes in (cooling, boiling):
    axes.legend(frameon=False, fontsize="small", loc="upper right")
figure.savefig("out/quench_probe.png", dpi=130)
