"""PETSc's solvers, held so that they report every failure and leak nothing."""

import itertools
import shlex
import time
import warnings
import weakref
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from heatmix.arrays import Array
from heatmix.errors import HeatmixError, HeatmixWarning, InputError, SolverError
from heatmix.runtime.libraries import WORLD, PETSc
from heatmix.runtime.ranks import progress

type Operator = Callable[[Array], Array]

_REASONS = {
    code: name
    for name, code in vars(PETSc.KSP.ConvergedReason).items()
    if name.startswith("DIVERGED")
}
_HEARTBEAT = 10.0
_PREFIXES = (f"heatmix{n}_" for n in itertools.count())


class Owner:
    """Destroys the PETSc objects handed to it when it goes itself.

    On several ranks petsc4py only queues what Python collects, so a long sweep would grow.
    """

    def __init__(self) -> None:
        self._objects: list[Any] = []
        weakref.finalize(self, _destroy, self._objects).atexit = False

    def __call__[T](self, thing: T) -> T:
        self._objects.append(thing)
        return thing


def _destroy(objects: list[Any]) -> None:
    # Collection may come at different moments on different ranks, and destruction is collective.
    if WORLD.size == 1:
        for thing in reversed(objects):
            thing.destroy()
    objects.clear()


def collect_garbage() -> None:
    """Destroy the PETSc objects that every rank has let go of."""
    if WORLD.size > 1:
        PETSc.garbage_cleanup(WORLD)


def parse_options(text: str | None) -> dict[str, str | None]:
    """Split options written as on PETSc's command line."""
    options: dict[str, str | None] = {}
    try:
        words = shlex.split(text or "")
    except ValueError as error:
        raise InputError(f"petsc = {text!r}: {error}; close the quotation") from None
    name = None
    for word in words:
        if word.startswith("-") and word[1:2].isalpha():
            name = word[1:]
            options[name] = None
        elif name is None:
            raise InputError(f"petsc = {text!r}: {word!r} is not an option; write -name value")
        else:
            options[name], name = word, None
    return options


class Options:
    """The options of one solver. They are in PETSc's database only while that solver works."""

    def __init__(self, defaults: Mapping[str, Any], given: Mapping[str, str | None]) -> None:
        self.prefix = next(_PREFIXES)
        self._values = {**defaults, **given}
        self._unread = set(given)

    def __setitem__(self, name: str, value: Any) -> None:
        self._values[name] = value

    @contextmanager
    def applied(self) -> Iterator[None]:
        database = PETSc.Options(self.prefix)
        for name, value in self._values.items():
            database[name] = value
        try:
            with failures_reported():
                yield
        finally:
            self._unread = {name for name in self._unread if not database.used(self.prefix + name)}
            for name in self._values:
                del database[name]

    def warn_of_unread(self) -> None:
        if self._unread:
            names = ", ".join(f"-{name}" for name in sorted(self._unread))
            message = f"PETSc did not use {names}; check the spelling, and method.solver"
            warnings.warn(message, HeatmixWarning, stacklevel=2)
            self._unread = set()


@contextmanager
def failures_reported() -> Iterator[None]:
    """Turn PETSc's errors into heatmix's."""
    try:
        yield
    except PETSc.Error as error:
        if isinstance(error.__cause__, HeatmixError | KeyboardInterrupt | MemoryError):
            raise error.__cause__ from None
        detail = [
            line.partition("] ")[2] for line in str(error).splitlines() if "() at " not in line
        ]
        reason = " ".join(filter(None, detail)) or str(error)
        if error.ierr in (63, 86) and (
            "option" in reason.lower() or "type" in reason or "string" in reason
        ):
            raise InputError(f"petsc: {reason}; correct the option") from None
        raise SolverError(f"PETSc failed: {reason}") from None


def require_convergence(ksp: Any, name: str) -> None:
    """Raise unless the solver's last solve succeeded."""
    if (reason := ksp.getConvergedReason()) < 0:
        raise SolverError(
            f"{name} failed after {ksp.getIterationNumber()} iterations ({_REASONS[reason]})"
        )


class Shell:
    """Lets PETSc call a function of arrays, as a matrix or as a preconditioner."""

    def __init__(self, function: Operator | None = None) -> None:
        self.function = function

    def mult(self, _: Any, x: Any, y: Any) -> None:
        assert self.function is not None
        y.array_w[:] = self.function(x.array_r).ravel()

    apply = mult


class _Heartbeat:
    """Reports on a long iteration every few seconds."""

    def __init__(self, name: str) -> None:
        self._name, self._last, self._first = name, 0.0, 1.0

    def __call__(self, _: Any, iteration: int, residual: float) -> None:
        if iteration == 0:
            self._last, self._first = time.monotonic(), residual or 1.0
        elif time.monotonic() > self._last + _HEARTBEAT:
            self._last = time.monotonic()
            progress(
                f"  {self._name}: iteration {iteration}, residual {residual / self._first:.0e}"
            )


class ShellSolver:
    """A PETSc KSP for operators that are functions of each rank's part of a flat array."""

    def __init__(self, name: str, local_size: int, options: Options) -> None:
        self._name, self._options, self._own = name, options, Owner()
        self._operator, self._preconditioner = Shell(), Shell()
        sizes = (local_size, PETSc.DETERMINE)
        matrix = self._own(PETSc.Mat().createPython((sizes, sizes), self._operator, comm=WORLD))
        self._ksp = self._own(PETSc.KSP().create(WORLD))
        self._ksp.setOptionsPrefix(options.prefix)
        self._ksp.setOperators(matrix)
        self._ksp.pc.setType("python")
        self._ksp.pc.setPythonContext(self._preconditioner)
        with options.applied():
            self._ksp.setFromOptions()
        self._ksp.setMonitor(_Heartbeat(name))
        self._x, self._b = map(self._own, matrix.createVecs())
        self.rtol: float = self._ksp.rtol

    def solve(
        self, operator: Operator, preconditioner: Operator, b: Array, rtol: float | None = None
    ) -> tuple[Array, int]:
        """Return the solution and the number of iterations, or raise SolverError."""
        # PETSc holds the functions for this call only, so it keeps no Python object alive.
        self._operator.function, self._preconditioner.function = operator, preconditioner
        self._b.array_w[:] = b.ravel()
        self._ksp.rtol = rtol or self.rtol
        try:
            with self._options.applied():
                self._ksp.solve(self._b, self._x)
        finally:
            self._operator.function = self._preconditioner.function = None
        self._options.warn_of_unread()
        require_convergence(self._ksp, self._name)
        return np.array(self._x.array_r), self._ksp.getIterationNumber()
