"""A nonlinear model's evolution, linearised about a trajectory, with its exact transpose.

Radau IIA is the discontinuous Galerkin method with Radau's quadrature. So this works on the same
space ⊗ time as the linear evolutions, and their inputs and outputs serve it as they are.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.basis import Basis
from heatmix.elements.stages import Jacobians, StageSolver
from heatmix.model.hamiltonian import POWERS
from heatmix.optimiser.interfaces import Adjoint, Evolution, Loads
from heatmix.runtime.memory import require
from heatmix.runtime.messages import counted
from heatmix.runtime.ranks import allreduce
from heatmix.solvers.general.evolution import radau, slopes
from heatmix.solvers.general.heat import HeatResidual, at_stages, by_step
from heatmix.spaces.mesh_residual import product
from heatmix.spaces.mesh_terms import Drives
from heatmix.systems.assembly import NotFinite


@dataclass(frozen=True)
class _Slab:
    rows: slice
    slopes: Array
    """The rates at its stages, from the values at its start and at its stages."""
    jacobians: Jacobians
    solver: StageSolver


def _drive_loads(
    heat: HeatResidual, times: Array, state: Array, drives: Drives
) -> Iterator[tuple[Hashable, Array, Array]]:
    """For each curve that is sought, or each power of it: its key, its values and its unit load."""
    model = heat.space.model
    for heater in model.heaters.values():
        if (drive := heater.drive) is not None and model.switches(heater):
            for k, loads in zip(
                POWERS, heat.drive_powers(times, state, drives, heater), strict=True
            ):
                yield (drive, k), drives[drive] ** k, loads
        elif drive is not None:
            yield drive, drives[drive], heat.drive_load(times, state, drives, drive)


class LinearisedEvolution(Evolution):
    """Inside, loads are values at the stages: their projections, with no weights."""

    def __init__(self, heat: HeatResidual, time: Basis, state: Array, drives: Drives) -> None:
        """The state and the drives are given at the stages."""
        self._space, self.shape = heat.space, state.shape
        self._stages = stages = radau(time.nodes, time.degree + 1)
        self._table = at_stages(time.degree + 1)
        self._inverse, self._slabs = np.linalg.inv(self._table), list[_Slab]()
        self._drive_loads = defaultdict[Hashable, Array](lambda: np.zeros(state.shape))
        stored, flow = np.empty(state.shape), np.empty(state.shape)
        for step in counted(range(time.cells), time.cells, "linearising"):
            rows, rates = stages.of_step(step), slopes(stages, step)
            place = stages.times[rows], state[rows], {d: u[rows] for d, u in drives.items()}
            stored[rows], flow[rows] = heat.stored(state[rows]), heat.flow(*place)
            if not np.isfinite(allreduce(stored[rows].sum() + flow[rows].sum())):
                raise NotFinite(f"the equation's data are undefined near t = {place[0][-1]:.6g}")
            for key, values, loads in _drive_loads(heat, *place):
                self._drive_loads[key][rows] = loads
                flow[rows] += values[:, None] * loads
            jacobians = heat.jacobians(*place)
            solver = heat.solver(rates[:, 1:], jacobians, place[0][-1])
            if not step:
                require(1.5 * time.cells * solver.bytes, "the linearised equation")
            self._slabs.append(_Slab(rows, rates, jacobians, solver))
        for slab in self._slabs:
            start = stored[slab.rows.start - 1] if slab.rows.start else 0 * stored[0]
            flow[slab.rows] += slab.slopes @ np.vstack([start, stored[slab.rows]])
        weighted = stages.weights[:, None] * (self._product(state) - flow)
        self.offset = by_step(self._table.T, weighted)
        """The load that makes it agree with the nonlinear equation on the trajectory."""

    def at_stages(self, moments: Array) -> Array:
        """The values of the projection that has these integrals against the functions of time."""
        return np.asarray((by_step(self._inverse.T, moments).T / self._stages.weights).T)

    def _product(self, y: Array) -> Array:
        image = np.empty(y.shape)
        for slab in self._slabs:
            image[slab.rows] = product(slab.slopes[:, 1:], slab.jacobians, y[slab.rows])
        for before, slab in pairwise(self._slabs):
            image[slab.rows] += slab.slopes[:, :1] * before.jacobians[-1][0](y[before.rows][-1:])
        return image

    def state(self, loads: Loads) -> Array:
        y, held = self.at_stages(loads.forcing), np.zeros(1)
        for key, unit_loads in self._drive_loads.items():
            if key in loads.drives:
                y += self.at_stages(loads.drives[key])[:, None] * unit_loads
        if loads.dirichlet is not None:
            held = self._space.trace(self.at_stages(loads.dirichlet))
            y -= self._product(held)
        for before, slab in pairwise([None, *self._slabs]):
            assert slab is not None
            if before is not None:
                y[slab.rows] -= slab.slopes[:, :1] * before.jacobians[-1][0](y[before.rows][-1:])
            y[slab.rows] = slab.solver(y[slab.rows])
        return by_step(self._inverse, y + held)

    def adjoint(self, load: Array) -> Adjoint:
        """The flux is the residual on the held walls."""
        loads, values = by_step(self._inverse.T, load), np.empty(load.shape)
        has_flux, incoming = self._space.model.controls_a_temperature, np.zeros((1, load.shape[1]))
        for slab in reversed(self._slabs):
            rows = slab.rows
            loads[rows][-1:] -= slab.jacobians[-1][0](incoming, transposed=True)
            values[rows] = slab.solver(loads[rows], transposed=True)
            incoming = slab.slopes[:, :1].T @ values[rows]
            if has_flux:
                loads[rows] -= product(slab.slopes[:, 1:], slab.jacobians, values[rows], True)
        weights = self._stages.weights[:, None]
        values /= weights
        signals = {
            drive: by_step(self._inverse, allreduce((values * each).sum(axis=1)))
            for drive, each in self._drive_loads.items()
        }
        flux = by_step(self._inverse, self._space.trace(loads / weights)) if has_flux else None
        return Adjoint(by_step(self._inverse, values), flux, signals)
