import compileall
import gc
import os
from pathlib import Path

import pytest
from hypothesis import settings

# Each worker has one core, so the tests' own linear algebra gets one thread. NumPy reads this as it
# loads, and so nothing above may import it.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"

# Ranks share the cores with the other worker. MPICH then has to sleep when it waits and not spin:
# with two ranks on one core, that makes a solve on a mesh four times faster.
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "200")

# Where Python is told to keep no bytecode, each of the many processes would compile the package.
for package in ("heatmix", "forms"):
    compileall.compile_dir(Path(__file__).parent.parent / package, quiet=2)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """Start each half of the tests with its slow ones, so that the two workers end together.

    Each worker is given one half. The first to finish takes over the end of the other's.
    """
    slow = [item for item in items if item.get_closest_marker("slow")]
    quick = [item for item in items if not item.get_closest_marker("slow")]
    half = len(quick) // 2
    items[:] = slow[::2] + quick[:half] + slow[1::2] + quick[half:]


def pytest_collection_finish():
    """What has been imported stays, so the garbage collector need not go through it again."""
    gc.freeze()
