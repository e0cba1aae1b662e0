"""python -m benchmarks [PART ...] prints each part's table, and writes it to out/benchmarks."""

import sys

from benchmarks import (
    engineering,
    refinement,
    scaling,
    semilinear,
    solids,
    stokes,
    waiting,
    work_precision,
)
from benchmarks.measuring import ROOT

PARTS = {
    "work-precision": work_precision.run,
    "stokes": stokes.run,
    "semilinear": semilinear.run,
    "waiting": waiting.run,
    "bodies": engineering.bodies,
    "jobs": engineering.jobs,
    "bounds": engineering.bounds,
    "readings": engineering.readings,
    "solids": solids.run,
    "growth": scaling.growth,
    "ranks": scaling.ranks,
    "large": scaling.large,
    "refinement": refinement.run,
}

if unknown := set(sys.argv[1:]) - set(PARTS):
    sys.exit(f"unknown part {', '.join(unknown)}; choose from {', '.join(PARTS)}")
folder = ROOT / "out" / "benchmarks"
folder.mkdir(parents=True, exist_ok=True)
for name in sys.argv[1:] or PARTS:
    print(f"## {name}\n", flush=True)
    text = PARTS[name](folder)
    (folder / f"{name}.md").write_text(text + "\n")
    print(text + "\n", flush=True)
