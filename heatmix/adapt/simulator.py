"""Simulate on two schemes, and refine both until they agree to the tolerance.

The finer one is the answer. Their largest distance outside the layers estimates its error: it is
the coarser one's, and so errs on the safe side wherever refinement gains a factor of two.
"""

import time
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from heatmix.adapt.simulation_grids import SimulationGrids
from heatmix.adapt.stopping import CannotRefine, require_progress
from heatmix.elements.field import Field
from heatmix.errors import SolverError, TooLargeError
from heatmix.expressions.sampling import evaluate
from heatmix.formulations.scheme import Scheme
from heatmix.model.layers import Layers, has_front, layers_of
from heatmix.model.model import Model
from heatmix.model.nonlinear import Exchange
from heatmix.problem.problem import DEFAULT_TOLERANCE, Problem
from heatmix.runtime.krylov import collect_garbage
from heatmix.runtime.memory import exhaustion_reported
from heatmix.runtime.messages import progress
from heatmix.runtime.ranks import broadcast
from heatmix.solution.temperatures import in_batches, nodes_of, settled_times
from heatmix.solvers.footprint import simulation_bytes
from heatmix.solvers.forward.loads import KnownField
from heatmix.solvers.forward.run import Run, run
from heatmix.solvers.system import Accuracy

# A range below this share of the temperature's size is rounding.
_FLAT = 1e-6
_FIRST_WITH_A_FRONT = 0.04  # the tolerance in time, on a grid that is sure to be too coarse
# The coarser one's error is taken as at most this many times its distance from the finer.
_SAFETY = 1.5


@dataclass(frozen=True)
class Simulated:
    coarse: Field
    scheme: Scheme
    """The coarser one, before a march divided its steps."""
    fine: Run
    error: float | None
    """In degrees, unless it was not estimated."""
    extent: float
    """The range of the temperature."""
    obstacle: str | None = None
    """Why the tolerance was missed."""
    finer: Field | None = None
    """Where the scheme is fixed, the state that `fine` was checked against."""

    @property
    def relative_error(self) -> float:
        return np.inf if self.error is None else self.error / self.extent


def default_tolerance(model: Model) -> float:
    """Each digit of the largest error is dear at a corner, and dearer in a solid or at a front."""
    if has_front(model) or (model.domain.mesh and model.dimension == 3):
        return 1e-2
    return DEFAULT_TOLERANCE if model.dimension == 1 else 1e-3


class Simulator:
    """For a model with no inputs. `method` is the problem whose [method] applies, if one does."""

    def __init__(self, model: Model, fields: list[KnownField], method: Problem | None) -> None:
        self._model, self._fields = model, fields
        self.layers = layers_of(model, (field.support for field in fields))
        self.grids = SimulationGrids(method, model, self.layers)
        self.seconds = {"solve": 0.0, "check": 0.0}
        """Those of the runs that are shown, and of the others."""

    def once(self, scheme: Scheme, tolerance: float, checked: bool) -> Simulated:
        """The run on this very scheme is the answer. The tolerance is for Newton's method."""
        accuracy = self.accuracy(tolerance / 100, self._likely_range())
        shown = self._run("solve", scheme, accuracy, None)
        error, extent, finer = None, 1.0, None
        if checked:
            check = self._run("check", self.grids.companion(shown.scheme), accuracy, shown.field)
            error, extent = broadcast(_compared(shown.field, check, self.layers, self._model))
            error, finer = _SAFETY * error, check.field
        return Simulated(shown.field, scheme, shown, error, extent, None, finer)

    def simulate(self, first: Scheme, tolerance: float, most_bytes: float = np.inf) -> Simulated:
        """The first round that meets the tolerance, or else the best of those within the bytes."""
        best = now = self._first_round(first, tolerance)
        history: list[tuple[float, float]] = []
        while best.relative_error > tolerance:
            history.append((now.relative_error, simulation_bytes(self._model, now.fine.scheme)))
            try:
                require_progress(history, tolerance, 1e-15)
                allowed, excess = tolerance * now.extent, now.relative_error / tolerance
                fields = now.coarse, now.fine.field
                scheme, jump = self.grids.finer(now.scheme, *fields, allowed, excess)
                if simulation_bytes(self._model, self.grids.companion(scheme)) > most_bytes:
                    raise CannotRefine("a finer grid would take too long")
                now = self._round(scheme, jump / now.extent, now.extent)
            except (CannotRefine, TooLargeError) as error:
                progress(f"  refinement stops: {error}")
                return replace(best, obstacle=str(error))
            best = min(now, best, key=lambda each: each.relative_error)
        return best

    def _first_round(self, scheme: Scheme, tolerance: float) -> Simulated:
        """A nonlinear model may fail on a coarse grid for the grid's sake, so it gets two tries."""
        jump = max(tolerance, _FIRST_WITH_A_FRONT if has_front(self._model) else 0) / 2
        try:
            return self._round(scheme, jump, self._likely_range())
        except SolverError as error:
            if not self._model.nonlinear or (halved := self.grids.halved(scheme)) is None:
                raise
            progress(f"  {error}; trying a finer grid")
            return self._round(halved, jump, self._likely_range())

    def _likely_range(self) -> float:
        """That of the start, the held walls and the ambients, which spares the first steps."""
        model = self._model
        if not model.nonlinear:
            return 0.0
        given = [model.initial, *(f for support, f in model.loads if support.held)]
        exchanges = (term for term in model.nonlinear.terms if isinstance(term, Exchange))
        given += [model.nonlinear.frozen(term.ambient) for term in exchanges]
        values = np.concatenate([evaluate(f, *model.domain.samples([f])) for f in given])
        return float(np.ptp(values[np.isfinite(values)])) / 2

    def accuracy(self, tolerance: float, extent: float) -> Accuracy:
        def outside(layers: Layers, t: float) -> bool:
            return bool(layers.is_settled(np.array(t * (1 - 1e-8))))

        # A layer's later steps leave their error to the time after it.
        inner = replace(self.layers, duration=self.layers.duration / 4)
        is_controlled, is_settled = partial(outside, inner), partial(outside, self.layers)
        return Accuracy(tolerance, extent, is_controlled, is_settled, self.grids.has_steps)

    def _run(self, kind: str, scheme: Scheme, accuracy: Accuracy, guess: Field | None) -> Run:
        start = time.perf_counter()
        collect_garbage()
        with exhaustion_reported():
            found = run(self._model, self._fields, scheme, accuracy, guess)
        self.seconds[kind] += time.perf_counter() - start
        return found

    def _round(self, scheme: Scheme, tolerance: float, extent: float) -> Simulated:
        accuracy = self.accuracy(tolerance, extent)
        coarse = self._run("check", scheme, accuracy, None).field
        companion = self.grids.companion(replace(scheme, times=coarse.time.nodes))
        fine = self._run("solve", companion, replace(accuracy, keeps_steps=True), coarse)
        error, extent = broadcast(_compared(coarse, fine, self.layers, self._model))
        progress(f"{fine.scheme}: the temperature's error is about {error:.2g} in {extent:.4g}")
        return Simulated(coarse, scheme, fine, error, extent)


def _compared(coarse: Field, fine: Run, layers: Layers, model: Model) -> tuple[float, float]:
    """Their largest distance, and the range of the finer one and of the start."""
    points, error = nodes_of(fine.scheme), 0.0
    is_clear = layers.is_clear(points.coordinates()).reshape(points.shape)
    low, high = np.inf, -np.inf
    if not model.starts_steady:
        start = points.evaluate(model.initial, np.zeros(1))
        low, high = np.nanmin(start), np.nanmax(start)
    for times in in_batches(settled_times(fine.field, layers, 3), points):
        values = fine.field.on(points, times)
        error = max(error, np.abs(values - coarse.on(points, times)).max(where=is_clear, initial=0))
        low = values.min(where=is_clear, initial=low)
        high = values.max(where=is_clear, initial=high)
    return float(error), float(max(high - low, _FLAT * max(high, -low), 1e-300))
