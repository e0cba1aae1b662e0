"""What a user gets back: figures, functions of points, pictures and files."""

import json
import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from heatmix.arrays import Array
from heatmix.decoding import PathLike
from heatmix.driver import inverse
from heatmix.driver.temperatures import with_temperatures
from heatmix.errors import HeatmixWarning, InputError, TooLargeError
from heatmix.io import archive, curves, fit_files, summary
from heatmix.io.export import export_control
from heatmix.io.folder import OutputFolder
from heatmix.io.heat_summary import heat_rows
from heatmix.problem.consistency import obstacle_to_series
from heatmix.problem.problem import Problem, lost_keys
from heatmix.problem.stored import check_storable
from heatmix.problem.values import blaming, choice
from heatmix.runtime.failure import together
from heatmix.runtime.messages import progress
from heatmix.runtime.ranks import is_root, on_root
from heatmix.runtime.working import working
from heatmix.solution.discrete import DiscreteSolution, checked_points, checked_times
from heatmix.solution.noise import NoiseBands
from heatmix.solution.report import Report
from heatmix.solution.verification import History
from heatmix.verify.check import simulated_history

if TYPE_CHECKING:
    from dolfinx.fem import Function
    from matplotlib.figure import Figure

    from heatmix.solution.functions import Interpolator

FILES = r"solution\.(npz|json|png|pdf|gif)|(heaters|probes)\.csv|fields\.pvd|fields_\d{3}\.vtu"
FILES_OF_A_FIT = f"{FILES}|{fit_files.FILES}"


def _figure(name: str) -> property:
    def value(solution: "Solution") -> object:
        shown = solution._shown.temperatures
        return shown.figures[name] if shown else None

    return property(value)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution(Report):
    """A control and its state. Each key of `heatmix solve --json` is an attribute.

    Under MPI every rank holds the whole solution. `control` and `state` need no other rank. The
    methods that draw or write are to be called on all ranks.
    """

    problem: Problem
    _answer: DiscreteSolution
    _history: History | None
    noise_bands: NoiseBands | None = None
    _plan: "Solution | None" = None
    _is_to_be_simulated: bool = False
    """Whether the temperatures are left until they are asked for, which many a sweep never does."""

    temperature_error = _figure("temperature_error")
    settling_time = _figure("settling_time")
    probes = _figure("probes")
    peak_temperature = _figure("peak_temperature")
    peak_position = _figure("peak_position")
    peak_time = _figure("peak_time")
    walls = _figure("walls")
    stored = _figure("stored")
    generated = _figure("generated")

    @cached_property
    def _shown(self) -> DiscreteSolution:
        if not self._is_to_be_simulated:
            return self._answer
        with working():
            shown, _, notes = with_temperatures(self._answer, self.tolerance)
        self.warnings.extend(notes)
        for note in notes:
            warnings.warn(note, HeatmixWarning, stacklevel=4)
        return shown

    @property
    def objective(self) -> float | None:
        """½ cost² + Σ ‖Oy − w‖²/(2ε). A null control and a simulation have none."""
        if self.problem.epsilon == 0 or self.simulation:
            return None
        answer = self._answer
        misses = (
            answer.result.norm(output) ** 2 / (output.penalty or answer.epsilon)
            for output in answer.model.outputs
        )
        return float(self.cost**2 + sum(misses)) / 2

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        derived = (name for name, each in vars(Solution).items() if isinstance(each, property))
        figures = {name: getattr(self, name) for name in derived}
        return super().to_dict() | figures

    def control(self, x: ArrayLike, t: ArrayLike) -> Array:
        """v at n points: the free field, plus each heater's curve times its shape.

        It is zero where none of them acts.

        Args:
            x: The points, shaped (n, d), or (n,) in 1D.
            t: One time, or one for each point.
        """
        return self._answer.control(x, t)

    def state(self, x: ArrayLike, t: ArrayLike) -> Array:
        """y at points `x` and times `t`, given as for `control`. It is NaN outside the domain."""
        return self._shown.state(x, t)

    def probe(self, name: str, t: ArrayLike) -> Array:
        """The temperature at a probe.

        Args:
            name: The probe's name in the problem.
            t: A time, or an array of times.
        """
        model = self._answer.model
        name, times = _among(name, "probe", model.probes), checked_times(model.horizon, t)
        return self.state(model.probes[name], times.ravel()).reshape(times.shape)

    def state_at(self, t: float) -> "Function":
        """y at one time, as a new function on the user's DOLFINx mesh, or else on the solve's."""
        return self._interpolator.state(t)

    def control_at(self, t: float) -> "Function":
        """What `control` gives inside the body at one time, as a new discontinuous function."""
        return self._interpolator.control(t)

    def adjoint_at(self, t: float) -> "Function":
        """φ at one time, in the space of `state_at`. A free field with no bounds is ρ₀⁻²φ."""
        if self.simulation:
            raise InputError("a simulation has no adjoint state; solve and reconstruct give one")
        if self._answer.result.plan:
            raise InputError("a plan for heaters within limits is found with no adjoint state")
        return self._interpolator.adjoint(t)

    @cached_property
    def _interpolator(self) -> "Interpolator":
        from heatmix.solution.functions import Interpolator

        return Interpolator(self._shown)

    def __getstate__(self) -> dict[str, object]:
        """DOLFINx's spaces cannot be pickled, and are made again when they are needed."""
        return {name: value for name, value in vars(self).items() if name != "_interpolator"}

    def heater(self, name: str, t: ArrayLike) -> Array:
        """A heater's curve u(t).

        Args:
            name: The heater's name in the problem.
            t: A time, or an array of times.
        """
        model = self._answer.model
        name, times = _among(name, "heater", model.all_heaters), checked_times(model.horizon, t)
        return self._answer.heater(name, times)

    def band(self, name: str, t: ArrayLike) -> Array:
        """Two standard deviations of `heater(name, t)`, from the readings' noise alone.

        After a fit of parameters alone, it is that of `probe(name, t)`. It leaves out the bias of
        the regularisation, and any fault of the model.
        """
        model = self._answer.model
        of_probes = self.parameters and self.simulation
        kind, names = ("probe", model.probes) if of_probes else ("heater", model.heaters)
        name, times = _among(name, kind, names), checked_times(model.horizon, t)
        if self.noise_bands is None and self.parameters:
            raise InputError("this fit has no bands, since the readings leave some unknown open")
        if self.noise_bands is None:
            raise InputError("only a reconstruction with measurements.noise has bands")
        return np.asarray(np.interp(times, self.noise_bands.times, self.noise_bands.widths[name]))

    def l_curve(self) -> tuple[Array, Array, Array]:
        """Rising regularisations around this one, with their misfits and their costs.

        They are solved for on this solution's grid, with no check. Under MPI, call it on all ranks.
        """
        if not self.problem.measurements or self.simulation:
            raise InputError("only a reconstruction has an L-curve")
        for key in lost_keys(self.problem):
            raise InputError(f"the L-curve needs {key}, a callable that was not saved")
        return self._l_curve

    @cached_property
    def _l_curve(self) -> tuple[Array, Array, Array]:
        progress("solving for the L-curve")
        with working():
            return inverse.l_curve(self._answer)

    def plot(
        self, path: PathLike | None = None, *, times: Sequence[float] | None = None
    ) -> "Figure":
        """Draw the state, what was chosen or found, and how near it comes to what was asked.

        Args:
            path: The PNG, PDF or SVG file to write. With none, the figure is left to pyplot.
            times: The times of the snapshots, in 2D and 3D.
        """
        from heatmix.io import pictures

        model = self._answer.model
        if times is not None:
            times = checked_points(model, [[0.0] * model.dimension], times)[1].ravel().tolist()
        saved, l_curve = self._saved(), self._l_curve_if_any()
        figure = pictures.new_figure(on_screen=path is None)
        if is_root() or path is None:
            pictures.draw(figure, saved, l_curve, times)
        if path is not None:
            on_root(lambda: pictures.save_figure(figure, path))
        return figure

    def animate(self, path: PathLike) -> None:
        """Write a GIF of the state and the control to the file `path`."""
        from heatmix.io.animation import write_animation

        shown = self._shown
        on_root(lambda: write_animation(self.problem, shown, path))

    def export(
        self, path: PathLike, points: int | Sequence[ArrayLike] = 101, times: ArrayLike = 101
    ) -> None:
        """Write the control on a grid.

        Args:
            path: The CSV or NPZ file to write.
            points: A count of even samples, or for each axis a count or the coordinates.
            times: A count of even samples, or the times.
        """
        on_root(lambda: export_control(self._shown, path, points, times))

    def save(self, folder: PathLike, *, picture: str = "png", animation: bool = False) -> None:
        """Write the solution for `load_solution`, with its figures, picture, curves and fields.

        Args:
            folder: Where to write. Files that heatmix did not write are left alone.
            picture: "png" or "pdf".
            animation: Whether to write a GIF too.
        """
        from heatmix.io import fields, pictures
        from heatmix.io.animation import write_animation

        with blaming("picture", picture):
            picture = choice(picture, ("png", "pdf"))
        for each in filter(None, (self, self._plan)):
            check_storable(each.problem)
        saved, l_curve = self._saved(), self._l_curve_if_any()

        def write(staging: Path) -> None:
            archive.write_archive(staging / archive.FILE_NAME, saved)
            (staging / "solution.json").write_text(json.dumps(self.to_dict(), indent=1) + "\n")
            if self.heaters:
                curves.write_curves(self._shown, self.noise_bands, staging / curves.FILE_NAME)
            if self._answer.model.probes:
                curves.write_probes(self._shown, self.noise_bands, staging / curves.PROBES)
            if self.parameters:
                fit_files.write_fit(saved, staging)
            figure = pictures.new_figure(on_screen=False)
            pictures.draw(figure, saved, l_curve, None)
            pictures.save_figure(figure, staging / f"solution.{picture}")
            if animation:
                write_animation(self.problem, self._shown, staging / "solution.gif")

        files = FILES_OF_A_FIT if self.parameters else FILES
        with together(), OutputFolder(folder, files).replacing_together(write) as staging:
            fields.write_fields(self._shown, staging)

    def _saved(self) -> archive.Saved:
        plan = None
        if (ours := self._plan) is not None:  # its temperatures are not needed
            answer = replace(ours._answer, temperatures=None)
            plan = archive.Saved(ours.problem, answer, ours, ours._history, None)
        return archive.Saved(self.problem, self._shown, self, self._norms(), self.noise_bands, plan)

    def _l_curve_if_any(self) -> tuple[Array, Array, Array] | None:
        applies = self.problem.measurements and not self.simulation and not lost_keys(self.problem)
        return self._l_curve if applies else None

    def _norms(self) -> History | None:
        """‖y(t)‖ from the check, or from a simulation of its own if there was no check."""
        if self._history is not None or self.simulation or lost_keys(self.problem):
            return self._history
        with working():
            try:
                return simulated_history(self._answer)
            except TooLargeError as error:
                progress(f"the history of ‖y(t)‖ is left out: {error}")
                return None

    def __repr__(self) -> str:
        text, model = summary.as_text(self, self._heat_rows()), self._answer.model
        rod = model.dimension == 1 and not model.loads
        if self.lower_bound and rod and not obstacle_to_series(model):
            text += "\n`heatmix exact` sums a series, whose lower bound is proved and often closer."
        return text

    def _repr_html_(self) -> str:
        return summary.as_html(self, self._heat_rows())

    def _heat_rows(self) -> summary.Rows:
        """A plain control of a body with no units and no probes is for those who want its cost."""
        model = self._answer.model
        if model.is_controllability and not (model.probes or model.domain.states_units):
            return []
        if (shown := self._shown.temperatures) is None:
            return []
        return list(heat_rows(shown, model))


def _among(name: str, kind: str, names: Collection[str]) -> str:
    if name not in names:
        known = f"the {kind}s are {', '.join(names)}" if names else "the problem has none"
        raise InputError(f"there is no {kind} named {name!r}; {known}")
    return name


def load_solution(path: PathLike) -> Solution:
    """Reopen a saved solution on any number of ranks. `path` is its folder, or its archive."""
    return _reopened(archive.read_archive(Path(path)))


def _reopened(saved: archive.Saved) -> Solution:
    return Solution(
        **saved.report.to_dict(),
        problem=saved.problem,
        _answer=saved.answer,
        _history=saved.history,
        noise_bands=saved.noise_bands,
        _plan=_reopened(saved.plan) if saved.plan else None,
    )
