"""End the whole run when one MPI rank fails or leaves alone, since the others would wait for ever.

The ranks answer a roll call as they begin to work together, when they fail in that work, and as
they exit. A rank that hears another answer than its own, or none in time, aborts the run.
"""

import atexit
import os
import signal
import sys
import time
import traceback
from array import array
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING

from heatmix.errors import HeatmixError, InputError

if TYPE_CHECKING:  # importing it starts MPI
    from mpi4py import MPI

_PATIENCE = 10.0  # seconds; ranks that meet the same error meet it well within this
_RANK_VARIABLES = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")
_BEGINNING, _FAILED, _EXITING = range(3)
_inside = ContextVar("inside", default=False)
_exits: list[SystemExit] = []


def launched_rank() -> int | None:
    """This process's rank as the launcher tells it, with no need to start MPI."""
    return next((int(os.environ[name]) for name in _RANK_VARIABLES if name in os.environ), None)


def _world() -> "MPI.Intracomm":
    from mpi4py import MPI

    return MPI.COMM_WORLD


@cache
def _side_channel() -> "tuple[MPI.Intracomm, MPI.Request]":
    return _world().Idup()


def _roll_call(answer: int, patience: float | None = None) -> list[int] | None:
    """How many ranks give each answer, or None if they do not all answer in time."""

    def completes(request: "MPI.Request") -> bool:
        while patience and not request.Test():
            if time.monotonic() > start + patience:
                return False
            time.sleep(0.01)
        return bool(request.Wait())

    start, (channel, opening) = time.monotonic(), _side_channel()
    mine, counts = array("i", (answer == a for a in range(3))), array("i", [0] * 3)
    answered = completes(opening) and completes(channel.Iallreduce(mine, counts))
    return list(counts) if answered else None


@contextmanager
def together(goes_on: bool = False) -> Iterator[None]:
    """Work that needs every rank. An error is let through if every rank meets one.

    Inside other such work, that is left to the outermost, unless the caller `goes_on` after it.
    """
    if (_inside.get() and not goes_on) or _world().size == 1:
        yield
        return
    _roll_call(_BEGINNING)
    outside = _inside.set(True)
    try:
        yield
    except BaseException as error:
        counts = _roll_call(_FAILED, _PATIENCE)
        if counts is None or counts[_FAILED] < _world().size:
            if not isinstance(error, HeatmixError | SystemExit):
                traceback.print_exception(error)
            _abort(error)
        raise
    finally:
        _inside.reset(outside)


def watch_exit() -> None:
    """Answer the roll call at exit, before any exit handler that is registered so far."""
    atexit.unregister(_on_exit)
    atexit.register(_on_exit)
    # Python tells exit handlers of an uncaught error, but not of the status of sys.exit.
    monitoring, tool = sys.monitoring, 4  # debuggers, profilers and the like have other numbers
    if monitoring.get_tool(tool) is None:
        monitoring.use_tool_id(tool, "heatmix")
        monitoring.register_callback(tool, monitoring.events.PY_UNWIND, _note_exit)
        monitoring.set_events(tool, monitoring.events.PY_UNWIND)


def _note_exit(_code: object, _offset: int, error: BaseException) -> None:
    if isinstance(error, SystemExit) and error.code and sys._getframe(1).f_back is None:
        _exits.append(error)


def _on_exit() -> None:
    error = _exits[-1] if _exits else getattr(sys, "last_exc", None)
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None and error:
        # The other ranks may be waiting for this one to start MPI. If they never start it, the
        # alarm ends this process, and the launcher ends the run.
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.alarm(int(_PATIENCE))
        mpi = import_module("mpi4py.MPI")
        signal.alarm(0)
    if mpi is None or not mpi.Is_initialized() or mpi.Is_finalized() or _world().size == 1:
        return
    # A rank that ends well may wait for as long as the others have work of their own.
    counts = _roll_call(_EXITING, _PATIENCE if error else float("inf"))
    if counts is None or counts[_BEGINNING]:
        _abort(error or SystemExit("it ended while other ranks went on to call heatmix"))


def _abort(error: BaseException) -> None:
    status, reason = 1, f"{type(error).__name__}: {error}"
    if isinstance(error, HeatmixError):
        status, reason = 2 if isinstance(error, InputError) else 3, str(error)
    elif isinstance(error, SystemExit) and isinstance(error.code, int):
        status = error.code % 256 or 1
    sys.stdout.flush()
    print(f"heatmix: on rank {_world().rank}: {reason}", file=sys.stderr, flush=True)
    time.sleep(0.1)  # the launcher drops what it has not yet passed on
    _world().Abort(status)
    os._exit(status)  # MPICH may return from Abort
