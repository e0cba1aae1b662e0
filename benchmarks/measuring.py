"""Run one measurement in a process of its own, so that its peak memory is its own."""

import json
import os
import resource
import subprocess
import sys
import time
import warnings
from importlib import import_module
from pathlib import Path

ROOT = Path(__file__).parent.parent
PROBLEMS = ROOT / "benchmarks" / "problems"
ONE_THREAD = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}


def measure(function, *arguments, ranks=1):
    """Call a function that returns a dictionary, and add the "megabytes" of the largest rank."""
    launcher = [str(Path(sys.executable).with_name("mpirun")), "-n", str(ranks)] * (ranks > 1)
    call = json.dumps([function.__module__, function.__name__, arguments])
    command = [*launcher, sys.executable, "-m", "benchmarks.measuring", call]
    done = subprocess.run(command, cwd=ROOT, env=ONE_THREAD, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def best_of(run, seconds):
    """The fastest of five runs, or of as many as fit in a few seconds."""
    results = [run()]
    while len(results) < 5 and sum(map(seconds, results)) < 4:
        results.append(run())
    return min(results, key=seconds)


def whole_process(path):
    """The seconds that the command takes on a problem file. It has to exit with 0."""
    text = path.read_text()
    verb = "solve" if "[control]" in text or "[tracking]" in text else "simulate"
    verb = "reconstruct" if "[measurements]" in text else verb

    def run():
        start = time.perf_counter()
        subprocess.run(
            [sys.executable, "-m", "heatmix", verb, path], capture_output=True, check=True
        )
        return time.perf_counter() - start

    run()  # which compiles any forms
    return best_of(run, float)


def table(heads, rows):
    lines = [heads, ["---"] * len(heads), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


if __name__ == "__main__":
    from heatmix import HeatmixWarning
    from heatmix.runtime.libraries import WORLD
    from heatmix.runtime.ranks import is_root

    warnings.simplefilter("ignore", HeatmixWarning)
    module, name, arguments = json.loads(sys.argv[1])
    result = getattr(import_module(module), name)(*arguments)
    peak = max(WORLD.allgather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss))
    if is_root():
        print(json.dumps(result | {"megabytes": peak / 1024}))
