"""Real bodies, bounded heaters and reconstructions, each beside a plainer problem."""

import tempfile
import time
from pathlib import Path

import numpy as np

import heatmix
from benchmarks.measuring import PROBLEMS, best_of, measure, table, whole_process

# For each plain problem: those that are set beside it, and how many times its time they may take.
BESIDE = {
    "square-1e-8": {
        **dict.fromkeys(("insulated-rod", "steel-slab", "layered-wall", "flow-in-a-pipe"), 5),
        "cooled-plate": 5,
        **dict.fromkeys(("seen-on-a-part", "unknown-flux", "plate-from-sensors"), 10),
        **dict.fromkeys(("short-quench", "rough-target", "slow-plate"), 15),
        "disk": 2,
    },
    "disk": {"convective-disk": 2},
}


_ONE_AXIS = (
    *("nafems-t3", "ball-in-a-bath", "smooth-flux"),
    *("nafems-t2", "plate-in-a-fire", "semilinear", "betts-kiln"),
    *("material-test", "capped-surface", "least-energy", "shortest-time", "reach-and-hold"),
)
_MORE_AXES = ("nafems-hollow-cylinder", "billet", "drawn-in-millimetres", "sfpe-column")


def jobs(folder):
    """Simulations, nonlinear bodies, fits and plans."""
    aims = dict.fromkeys(_ONE_AXIS, 10) | dict.fromkeys(_MORE_AXES, 60)
    return _ratios({"square-1e-8": aims})


def bodies(folder):
    return _ratios(BESIDE)


def _ratios(beside):
    rows = []
    for plain, others in beside.items():
        unit = whole_process(PROBLEMS / f"{plain}.toml")
        rows.append([plain, f"{unit:.1f} s", "", ""])
        for name, most in others.items():
            seconds = whole_process(PROBLEMS / f"{name}.toml")
            rows.append([name, f"{seconds:.1f} s", f"{seconds / unit:.1f} × {plain}", most])
    return table(["problem", "whole process", "ratio", "aim"], rows)


def bounded_and_free(name):
    problem = heatmix.load(PROBLEMS / f"{name}.toml")
    heaters = {
        name: {key: value for key, value in heater.items() if key not in ("lower", "upper")}
        for name, heater in (problem.heaters or {}).items()
    }
    twins = {"bounded": {}, "free": {"lower": None, "upper": None, "heaters": heaters or None}}
    return {kind: _seconds(heatmix.solve, problem, keys) for kind, keys in twins.items()}


def _seconds(solve, problem, keys):
    return best_of(lambda: solve(problem, **keys).seconds["total"], float)


def bounds(folder):
    rows = []
    for name in ("bounded-benchmark", "burner", "hot-plate"):
        m = measure(bounded_and_free, name)
        ratio = f"{m['bounded'] / m['free']:.1f}"
        rows.append([name, f"{m['bounded']:.2f} s", f"{m['free']:.2f} s", ratio])
    return table(["problem", "bounded", "with no bounds", "ratio"], rows)


def logged(count):
    """The unknown flux from so many uneven rows of noisy readings, a tenth of them missing."""
    problem, random = heatmix.load(PROBLEMS / "unknown-flux.toml"), np.random.default_rng(0)
    times = np.sort(random.uniform(0, problem.horizon, count))
    readings = _slab(times) + 0.5 * random.standard_normal((count, 2))
    cells = np.where(random.random(readings.shape) < 0.1, "", np.char.mod("%.3f", readings))
    with tempfile.TemporaryDirectory() as folder:
        lines = (f"{t:.10f},{a},{b}\n" for t, (a, b) in zip(times, cells, strict=True))
        (path := Path(folder, "log.csv")).write_text("time,near,far\n" + "".join(lines))
        start = time.perf_counter()
        keys = {**problem.measurements, "table": path}
        solution = heatmix.reconstruct(problem, measurements=keys)
    assert solution.converged
    return {"seconds": time.perf_counter() - start, "steps": solution.steps}


def _slab(times):
    """The cosine series at both sensors, for a flux of 1 kW/m² more in each second."""
    waves = np.pi * np.arange(1, 200) / 0.03
    rates = 45 / 3.6e6 * waves**2
    modes = (times[:, None] + np.expm1(-np.outer(times, rates)) / rates) / rates
    series = times[:, None] ** 2 / 2 + 2 * modes @ np.cos(np.outer(waves, [0.01, 0.03]))
    return 20 + 1e3 / (3.6e6 * 0.03) * series


def readings(folder):
    rows, last = [], None
    for count in (1_000, 10_000, 100_000):
        m = measure(logged, count)
        growth = [f"{m[k] / last[k]:.1f}" if last else "" for k in ("seconds", "megabytes")]
        rows.append(
            [f"{count:,}", m["steps"], f"{m['seconds']:.1f} s", f"{m['megabytes']:.0f} MB", *growth]
        )
        last = m
    return table(["rows", "steps", "time", "peak memory", "× time", "× memory"], rows)
