"""A system's forms and their derivatives, assembled by DOLFINx at any time and any unknowns.

Vectors hold this rank's own unknowns, with no ghosts.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np

from heatmix.arrays import Array
from heatmix.errors import InputError, SolverError
from heatmix.runtime.fenics import compile_form, dolfinx
from heatmix.runtime.matrices import DistributedMatrix
from heatmix.runtime.ranks import allreduce
from heatmix.systems.inspection import depends_on, derivative, is_affine, with_modest_quadrature
from heatmix.systems.system import System, functions_of, start_of

# isort: split
import ufl

# Of the sum of a diagonal's sizes. A facet's integral gives an unknown off it rounding squared.
_UNSEEN = 1e-24


class NotFinite(SolverError):
    """A form is NaN or infinite at the values that it was given."""


def owned(space: dolfinx.fem.FunctionSpace) -> int:
    return int(space.dofmap.index_map.size_local * space.dofmap.index_map_bs)


def assign(function: dolfinx.fem.Function, values: Array | float) -> dolfinx.fem.Function:
    function.x.array[: owned(function.function_space)] = values
    function.x.scatter_forward()
    return function


def is_one_part(space: dolfinx.fem.FunctionSpace) -> bool:
    """Whether its functions are scalars, or vectors in space."""
    is_vector = tuple(space.value_shape) == (space.mesh.geometry.dim,) != (1,)
    return not space.num_sub_spaces or (is_vector and not space.ufl_element().is_mixed)


def assembled_vector(form: dolfinx.fem.Form, space: dolfinx.fem.FunctionSpace) -> Array:
    vector = dolfinx.fem.assemble_vector(form)
    vector.scatter_reverse(dolfinx.la.InsertMode.add)
    return np.array(vector.array[: owned(space)])


def _matrix(form: dolfinx.fem.Form) -> DistributedMatrix:
    matrix = dolfinx.fem.petsc.assemble_matrix(form)
    matrix.assemble()
    return DistributedMatrix(matrix)


def in_use(matrix: DistributedMatrix) -> Array:
    """The mask of the unknowns that a positive semidefinite matrix sees."""
    diagonal = matrix.diagonal()
    return np.asarray(diagonal > _UNSEEN * allreduce(np.abs(diagonal).sum()))


class Quadratic:
    """q(u) = uᵀQu − 2gᵀu + c, from a form of one function."""

    def __init__(self, key: str, form: ufl.Form, function: dolfinx.fem.Function) -> None:
        self.key, self._function = key, function
        form = with_modest_quadrature(form, function.ufl_element().embedded_superdegree)
        slope = derivative(0.5 * form, function)
        self.curvature = derivative(slope, function)
        self._value, self._slope, self._matrix = map(compile_form, (form, slope, self.curvature))

    def __call__(self, u: Array | float) -> float:
        assign(self._function, u)
        return float(allreduce(dolfinx.fem.assemble_scalar(self._value)))

    def slope(self, u: Array | float) -> Array:
        """Qu − g."""
        assign(self._function, u)
        return assembled_vector(self._slope, self._function.function_space)

    def matrix(self) -> DistributedMatrix:
        matrix = _matrix(self._matrix)
        diagonal = matrix.diagonal()
        if not np.isfinite(size := allreduce(np.abs(diagonal).sum())):
            raise InputError(f"{self.key} is NaN or infinite; check its data")
        if allreduce((diagonal < -1e-12 * size).sum()):
            raise InputError(f"{self.key} can be negative; it must be a sum of squares")
        return matrix


class Assembler:
    """The residual F and its derivatives M = ∂F/∂y_t, K = ∂F/∂y and B = ∂F/∂v.

    They are taken where `move_to` last put the user's functions, since DOLFINx reads those.
    """

    def __init__(self, system: System, controlled: bool = True) -> None:
        """Unless it is `controlled`, the control is among the data, and there is no B."""
        self.system, self.space = system, system.state.function_space
        self._functions = list(functions_of(system).values())
        self.unknowns = self._functions if controlled else self._functions[:2]
        degree = max(each.ufl_element().embedded_superdegree for each in self._functions)
        residual = with_modest_quadrature(system.residual, degree)
        # An equation may do without the state, and DOLFINx cannot assemble an empty form.
        zero = dolfinx.fem.Constant(self.space.mesh, 0.0)
        nothing = zero * ufl.inner(ufl.TrialFunction(self.space), residual.arguments()[0]) * ufl.dx
        slopes = [derivative(residual, each) for each in self.unknowns]
        self._residual = compile_form(residual)
        self._slopes = [compile_form(nothing if slope.empty() else slope) for slope in slopes]
        self.is_linear = is_affine(residual, *self.unknowns)
        self.is_time_invariant = self.is_linear and not any(map(self.changes, slopes))
        """Whether M, K and B are the same at all times and for all unknowns."""
        self.miss = system.miss and Quadratic("miss", system.miss, system.state)
        self.tracking = system.tracking and Quadratic("tracking", system.tracking, system.state)
        self.start = start_of(system)[: owned(self.space)]
        self.first_control = np.empty(0)
        if (control := system.control) is not None:
            self.first_control = control.x.array[: owned(control.function_space)].copy()

    @cached_property
    def effort(self) -> Quadratic:
        return Quadratic("effort", self.system.effort, self._functions[2])

    def changes(self, form: ufl.Form) -> bool:
        """Whether a form may change in time. `update` may set any of its data."""
        data = {*form.coefficients(), *form.constants()} - set(self.unknowns)
        return depends_on(form, self.system.time) or bool(self.system.update and data)

    @contextmanager
    def restoring(self) -> Iterator[None]:
        """Leave the user's functions and time as they are now."""
        kept = [function.x.array.copy() for function in self._functions]
        time = 0.0 if self.system.time is None else float(self.system.time)
        try:
            yield
        finally:
            self.set_time(time)
            for function, values in zip(self._functions, kept, strict=True):
                function.x.array[:] = values

    def set_time(self, t: float) -> None:
        if self.system.time is not None:
            self.system.time.value = t
        if self.system.update is not None:
            self.system.update(float(t))

    def move_to(self, t: float, state: Array, rate: Array | float, control: Array | float) -> None:
        self.set_time(t)
        for function, values in zip(self.unknowns, (rate, state, control), strict=False):
            assign(function, values)

    def along(self, form: Quadratic, times: Array, states: Array) -> Array:
        """Its value at each of these times."""
        values = []
        for t, state in zip(times, states, strict=True):
            self.set_time(t)
            values.append(form(state))
        return np.array(values)

    def final_norm(self, state: Array) -> float | None:
        self.set_time(self.system.horizon)
        return max(self.miss(state), 0.0) ** 0.5 if self.miss else None

    def with_boundary_values(self, t: float, state: Array) -> Array:
        self.set_time(t)
        values = assign(self.system.state, state).x.array
        for bc in self.system.bcs:
            bc.set(values)
        return np.array(values[: len(state)])

    @cached_property
    def dirichlet(self) -> Array:
        """The mask of the unknowns that the user's conditions hold."""
        held = np.zeros(len(self.start), bool)
        for dofs, count in (bc.dof_indices() for bc in self.system.bcs):
            held[dofs[:count]] = True
        return held

    def residual(self, t: float) -> Array:
        residual = assembled_vector(self._residual, self.space)
        if not np.isfinite(allreduce(np.abs(residual).sum())):
            raise NotFinite(f"the residual is NaN or infinite at t = {t:.6g}")
        return residual

    def mass(self) -> DistributedMatrix:
        return _matrix(self._slopes[0])

    def stiffness(self) -> DistributedMatrix:
        return _matrix(self._slopes[1])

    def control_matrix(self) -> DistributedMatrix:
        return _matrix(self._slopes[2])
