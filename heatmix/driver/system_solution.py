"""What a user gets back for a `System`: figures, and DOLFINx functions at any time."""

import json
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from heatmix.arrays import Array
from heatmix.decoding import PathLike
from heatmix.errors import InputError
from heatmix.io.folder import OutputFolder
from heatmix.io.summary import rounded_up
from heatmix.problem.values import blaming, count
from heatmix.runtime.fenics import dolfinx
from heatmix.runtime.ranks import largest, on_root
from heatmix.runtime.working import working
from heatmix.solution.discrete import one_time
from heatmix.systems.assembly import Assembler, assign
from heatmix.systems.stages import ControlCurve, StageValues
from heatmix.systems.system import System, start_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FILES = r"solution\.(json|png)|fields(\.pvd|\d+\.pvtu|_p\d+_\d+\.vtu)"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SystemSolution:
    """The control of a system, or its simulation. docs/systems.md defines each figure.

    Under MPI its functions are divided as the user's are, so call its methods on all ranks.
    """

    cost: float | None
    final_norm: float | None
    simulated_final_norm: float | None
    tracking_norm: float | None
    objective: float | None = None
    error_bound: float | None = None
    error_estimate: float | None
    converged: bool | None
    tolerance: float | None
    epsilon: float | None = None
    steps: int
    stages: int
    times: list[float]
    dofs: int
    iterations: int = 0
    linearisations: int = 0
    seconds: dict[str, float]
    warnings: list[str]
    simulation: bool = False
    system: System
    _state: StageValues
    _adjoint: StageValues | None = None
    _control: ControlCurve | None
    _assembler: Assembler

    def state_at(self, t: float) -> dolfinx.fem.Function:
        """y at the time t, as a new function. After a solve it is the check's."""
        state, times = _like(self.system.state), one_time(self.system.horizon, t)
        if times[0]:
            return assign(state, self._state(times)[0])
        state.x.array[:] = start_of(self.system)
        return state

    def control_at(self, t: float) -> dolfinx.fem.Function:
        """v at the time t, as a new function."""
        control, times = self.system.control, one_time(self.system.horizon, t)
        if control is None:
            raise InputError("the system has no control")
        if self._control is not None:
            with working():
                return assign(_like(control), self._control.whole(times)[0])
        with working(), self._assembler.restoring():
            assign(control, self._assembler.first_control)
            self._assembler.set_time(times[0])
            return control.copy()

    def adjoint_at(self, t: float) -> dolfinx.fem.Function:
        """φ at the time t, as a new function in the state's space."""
        if self._adjoint is None:
            raise InputError("a simulation has no adjoint state; heatmix.solve gives one")
        return assign(_like(self.system.state), self._adjoint(one_time(self.system.horizon, t))[0])

    def plot(self, path: PathLike | None = None) -> "Figure":
        """Draw the state, the control and their norms, into a PNG, PDF or SVG, or for pyplot."""
        from heatmix.io import pictures, system_fields

        figure = pictures.new_figure(on_screen=path is None)
        times = np.linspace(0, self.system.horizon, 81)
        with working():
            fields = system_fields.Fields(self._functions_at)
            system_fields.draw(figure, fields, times, self._histories(times))
        if path is not None:
            on_root(lambda: pictures.save_figure(figure, path))
        return figure

    def save(self, folder: PathLike, *, frames: int = 21) -> None:
        """Write the figures, the picture, and fields.pvd with so many times for ParaView."""
        from heatmix.io.system_fields import Fields

        with blaming("frames", frames):
            times = np.linspace(0, self.system.horizon, count(frames, 100_000))

        def write(staging: Path) -> None:
            (staging / "solution.json").write_text(json.dumps(self.to_dict(), indent=1) + "\n")

        with working(), OutputFolder(folder, _FILES).replacing_together(write) as staging:
            self.plot(staging / "solution.png")
            Fields(self._functions_at).write(staging / "fields.pvd", times)

    def _functions_at(self, t: float) -> dict[str, dolfinx.fem.Function]:
        control = {} if self.system.control is None else {"control": self.control_at(t)}
        return {"state": self.state_at(t)} | control

    def _histories(self, times: Array) -> dict[str, Array]:
        assembler, squares = self._assembler, {}
        states = np.vstack([assembler.start, self._state(times[1:])])
        if (control := self._control) is not None:
            squares["effort"] = control.effort.squares(control.whole(times)[:, control.effort.mask])
        with assembler.restoring():
            for form in filter(None, (assembler.miss, assembler.tracking)):
                squares[form.key] = assembler.along(form, times, states)
        roots = {f"√{key}": np.sqrt(np.maximum(values, 0)) for key, values in squares.items()}
        return roots or {"max |state|": np.array([largest(np.abs(y)) for y in states])}

    def to_dict(self) -> dict[str, Any]:
        """The figures, as JSON can hold them."""
        names = (field.name for field in fields(self))
        return {name: getattr(self, name) for name in names if name != "system" and name[0] != "_"}

    def __repr__(self) -> str:
        rows = {
            "cost": self.cost,
            "final norm": self.final_norm,
            "simulated": None if self.simulation else self.simulated_final_norm,
            "tracking norm": self.tracking_norm,
        }
        lines = [f"{name:13}  {value:.7g}" for name, value in rows.items() if value is not None]
        method = f"{self.steps} steps of {self.stages} stages, {self.dofs:,} unknowns"
        method += f", ε = {self.epsilon:.6g}" if self.epsilon else ""
        seconds = "{solve:.2f} s to solve, {check:.2f} s to check".format(**self.seconds)
        lines += [f"{'method':13}  {method}", f"{'time':13}  {seconds}"]
        return "\n  ".join([self._verdict(), *lines])

    def _verdict(self) -> str:
        if self.simulation and self.error_estimate is None:
            return "Not checked: nothing is known of this simulation's accuracy."
        if self.simulation:
            found = f"The state's largest error is estimated at {self.error_estimate:.1e}"
        elif self.error_bound is not None:
            found = f"The control's relative error is at most {rounded_up(self.error_bound)}"
        elif self.error_estimate is not None:
            found = f"The optimum is local, and its error is estimated at {self.error_estimate:.1e}"
        elif self.seconds["check"]:
            found = "The check cannot bound the control's error"
        else:
            return "Not checked: nothing is known of this control's accuracy."
        if self.converged:
            found += f", which meets the tolerance of {self.tolerance:g}"
            found += " of its range" if self.simulation else ""
        elif self.converged is False:
            found = f"What was asked is NOT MET, and the warning says why. {found}"
        covered = "time" if self.simulation else "time and the optimiser"
        return f"{found}.\nThat covers {covered}, and not the mesh or the elements."


def _like(function: dolfinx.fem.Function) -> dolfinx.fem.Function:
    return dolfinx.fem.Function(function.function_space, name=function.name)
