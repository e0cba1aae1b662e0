"""PETSc's solvers, held so that they report every failure and leak nothing."""

import itertools
import re
import shlex
import warnings
import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from heatmix.arrays import Array, Map
from heatmix.errors import HeatmixError, HeatmixWarning, InputError, SolverError
from heatmix.runtime.libraries import WORLD, PETSc
from heatmix.runtime.memory import require_countable
from heatmix.runtime.messages import Heartbeat

_REASONS = {
    code: name
    for name, code in vars(PETSc.KSP.ConvergedReason).items()
    if name.startswith("DIVERGED")
}
# PETSc's codes for memory, floating point, an external library, zero pivots and divergence. Its
# other errors say that it was asked for something that it cannot do.
_NUMERICAL_ERRORS = (55, 72, 76, 71, 81, 82, 91)
_TAKES_A_VALUE = re.compile(r".*(tol|_it|_restart|_type|_side|cntl_\d+)")
_PREFIXES = (f"heatmix{n}_" for n in itertools.count())


class Owner:
    """Destroys the PETSc objects handed to it when it goes itself.

    On several ranks petsc4py only queues what Python collects, so a long sweep would grow.
    """

    def __init__(self) -> None:
        self._objects: list[PETSc.Object] = []
        weakref.finalize(self, _destroy, self._objects).atexit = False

    def __call__[T](self, thing: T) -> T:
        self._objects.append(thing)
        return thing


def _destroy(objects: list[PETSc.Object]) -> None:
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
    for name, value in options.items():
        if not value and _TAKES_A_VALUE.fullmatch(name):  # PETSc would pass over it
            raise InputError(f"petsc = {text!r}: -{name} has no value; write one after it")
    return options


@contextmanager
def _in_database(prefix: str, values: Mapping[str, object]) -> Iterator[PETSc.Options]:
    database = PETSc.Options(prefix)
    try:
        for name, value in values.items():
            database[name] = value
        yield database
    finally:
        for name in values:
            del database[name]


class Options:
    """The options of one solver. They are in PETSc's database only while that solver works."""

    def __init__(self, defaults: Mapping[str, object], given: Mapping[str, str | None]) -> None:
        self.prefix = next(_PREFIXES)
        self._values = {**defaults, **given}
        self._given, self._unread = dict(given), set(given)
        for name, value in given.items():
            # A solver that does not iterate reads no tolerance, so it would let a bad one pass.
            if found := re.search(r"ksp_(\w*tol|m.._it|norm_type|pc_side)$", name):
                trial = PETSc.KSP().create(PETSc.COMM_SELF)
                trial.setOptionsPrefix(self.prefix)
                with _in_database(self.prefix, {found[0]: value}), failures_reported({name: value}):
                    trial.setFromOptions()
                trial.destroy()

    @contextmanager
    def applied(self) -> Iterator[None]:
        with _in_database(self.prefix, self._values) as database, failures_reported(self._given):
            yield
            self._unread = {name for name in self._unread if not database.used(self.prefix + name)}

    def warn_of_unread(self) -> None:
        if self._unread:
            names = ", ".join(f"-{name}" for name in sorted(self._unread))
            message = f"PETSc did not use {names}; check the spelling, and method.solver"
            warnings.warn(message, HeatmixWarning, stacklevel=2)
            self._unread = set()


@contextmanager
def failures_reported(given: Mapping[str, str | None] | None = None) -> Iterator[None]:
    """Turn PETSc's errors into heatmix's. The user's options, if `given`, may be at fault."""
    try:
        yield
    except PETSc.Error as error:
        cause = error.__cause__
        if isinstance(cause, HeatmixError | MemoryError) or not isinstance(cause, Exception | None):
            raise cause from None
        lines = [row.partition("] ")[2] for row in str(error).splitlines() if "() at " not in row]
        reason = ": ".join(line.strip(" .") for line in lines if line and "https:" not in line)
        reason = repr(cause) if cause else reason or f"error {error.ierr}"
        reason = re.sub(r"heatmix\d+_", "", reason)
        if given and error.ierr not in _NUMERICAL_ERRORS:
            text = " ".join(f"-{name} {value or ''}".strip() for name, value in given.items())
            raise InputError(f"petsc = {text!r}: {reason}; correct the option") from None
        raise SolverError(f"PETSc failed: {reason}") from None


def require_convergence(ksp: PETSc.KSP, name: str) -> None:
    """Raise unless the solver's last solve succeeded."""
    if (reason := ksp.getConvergedReason()) < 0:
        raise SolverError(
            f"{name} failed after {ksp.getIterationNumber()} iterations ({_REASONS[reason]})"
        )


class Shell:
    """Lets PETSc call a function of arrays, as a matrix or as a preconditioner."""

    def __init__(self, function: Map | None = None) -> None:
        self.function = function

    def mult(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        assert self.function is not None
        y.array_w[:] = self.function(x.array_r).ravel()

    apply = mult


class _Monitor:
    """Reports on a long iteration."""

    def __init__(self, name: str) -> None:
        self._name, self._heartbeat, self._first = name, Heartbeat(name), 1.0

    def __call__(self, ksp: PETSc.KSP, iteration: int, residual: float) -> None:
        if iteration == 0:
            self._heartbeat, self._first = Heartbeat(self._name), residual or 1.0
        else:
            relative = residual / self._first
            self._heartbeat(f"iteration {iteration}, residual {relative:.0e}, to be {ksp.rtol:.0e}")


class ShellSolver:
    """A PETSc KSP for operators that are functions of each rank's part of a flat array."""

    def __init__(self, name: str, local_size: int, options: Options) -> None:
        self._name, self._options, self._own = name, options, Owner()
        self._operator, self._preconditioner = Shell(), Shell()
        require_countable(WORLD.allreduce(local_size), f"unknowns in {name}")
        sizes = (local_size, PETSc.DETERMINE)
        matrix = self._own(PETSc.Mat().createPython((sizes, sizes), self._operator, comm=WORLD))
        self._ksp = self._own(PETSc.KSP().create(WORLD))
        self._ksp.setOptionsPrefix(options.prefix)
        self._ksp.setOperators(matrix)
        self._ksp.pc.setType("python")
        self._ksp.pc.setPythonContext(self._preconditioner)
        with options.applied():
            self._ksp.setFromOptions()
        self._ksp.setMonitor(_Monitor(name))
        self._x, self._b = map(self._own, matrix.createVecs())
        self.rtol: float = self._ksp.rtol

    def solve(
        self, operator: Map, preconditioner: Map, b: Array, rtol: float | None = None
    ) -> tuple[Array, int]:
        """Return the solution and the number of iterations, or raise SolverError."""
        # PETSc holds the functions for this call only, so it keeps no Python object alive.
        self._operator.function, self._preconditioner.function = operator, preconditioner
        self._b.array_w[:] = b.ravel()
        # The products of an iteration would underflow on the load of a control that has faded.
        size = self._b.norm(PETSc.NormType.INFINITY)
        scale = size if 0 < size < 1e-100 else 1.0
        self._b.array_w[:] = b.ravel() / scale
        self._ksp.rtol = rtol or self.rtol
        try:
            with self._options.applied():
                self._ksp.solve(self._b, self._x)
        finally:
            self._operator.function = self._preconditioner.function = None
        self._options.warn_of_unread()
        require_convergence(self._ksp, self._name)
        return scale * self._x.array_r, self._ksp.getIterationNumber()
