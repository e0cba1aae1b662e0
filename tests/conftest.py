import compileall
import os
from pathlib import Path

import matplotlib
from hypothesis import settings

# Ranks share the cores with the other worker. MPICH then has to sleep when it waits and not spin:
# with two ranks on one core, that makes a solve on a mesh four times faster.
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "200")

# Where Python is told to keep no bytecode, each of the many processes would compile the package.
for package in ("heatmix", "forms"):
    compileall.compile_dir(Path(__file__).parent.parent / package, quiet=2)

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
