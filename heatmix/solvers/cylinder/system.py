"""The assembled saddle point on the cylinder: the definition of the method."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl

from heatmix.arrays import Array
from heatmix.elements.contraction import along
from heatmix.elements.element import tensor_element
from heatmix.elements.field import Field, GridBasis
from heatmix.errors import SolverError
from heatmix.expressions.expression import ONE
from heatmix.formulations.discretisation import Discretisation
from heatmix.model.model import Model
from heatmix.runtime.fenics import compile_form, dolfinx
from heatmix.runtime.ranks import allreduce
from heatmix.solvers.cylinder.block_solver import ROUGH, BlockSolver
from heatmix.solvers.cylinder.matrices import Assembled
from heatmix.solvers.system import SolveResult
from heatmix.spaces.loads import left_out
from heatmix.spaces.quadrature.gauss import Gauss, unit_gauss
from heatmix.spaces.quadrature.grid_rule import GridRule
from heatmix.spaces.space import START

_REFINEMENTS = 30


class CylinderSystem:
    """Solves with the matrices, and then refines against the residual of the forms themselves.

    On a fine grid, rounding in the assembled A outweighs the error of discretisation. The action
    of a form builds L*φ before it squares it, and so does not suffer.
    """

    def __init__(
        self,
        model: Model,
        epsilon: float,
        scheme: Discretisation,
        options: Mapping[str, str | None],
    ) -> None:
        self._scheme = scheme
        self._contraction = ROUGH
        """What one correction leaves of the error, once a second has shown it."""
        self._parts = parts = Assembled(model, epsilon, scheme)
        blocks, direct = (parts.a, parts.b, parts.s), scheme.solver == "direct"
        self._solver = BlockSolver(blocks, parts.state_mass, direct, options)
        forms, on = parts.forms, parts.terms.on
        self._phi, self._lam = phi, lam = [
            dolfinx.fem.Function(u.space) for u in (parts.phi, parts.lam)
        ]
        self._loads: dict[bool, list[Any]] = {}
        phi_bar, lam_bar = ufl.TestFunction(parts.phi.space), ufl.TestFunction(parts.lam.space)
        rows = [forms.a(phi, phi_bar) + forms.b(phi_bar, lam), forms.b(phi, lam_bar)]
        if forms.s:
            rows[1] += forms.s(lam, lam_bar)
        self._actions = [compile_form(form) for form in rows]
        squares = [parts.terms.observation(phi, phi), forms.miss(phi, lam) ** 2 * on.end]
        squares += [forms.residual(phi) ** 2 * on.cylinder] if forms.residual else []
        self._squares = [compile_form(form) for form in squares]

    def _load(self, with_source: bool) -> Array:
        """Without a source, no integral over the cells is needed."""
        if with_source not in self._loads:
            parts, forms = self._parts, self._parts.forms
            top = forms.load(ufl.TestFunction(parts.phi.space))
            top = top if with_source else ufl.Form(top.integrals_by_type("exterior_facet"))
            bottom = forms.state_load and forms.state_load(ufl.TestFunction(parts.lam.space))
            self._loads[with_source] = [form and compile_form(form) for form in (top, bottom)]
        return self._vector(self._loads[with_source])

    def _vector(self, forms: list[Any]) -> Array:
        parts = []
        for form, unknowns in zip(forms, (self._parts.phi, self._parts.lam), strict=True):
            by_cell = form and dolfinx.fem.assemble_vector(form).array
            parts.append(unknowns.collect(by_cell) if form else np.zeros(unknowns.local_size))
        return np.concatenate(parts)

    def _set_data(self, model: Model) -> float:
        """Give y₀, f and y_T to the forms as their projections on each cell's polynomials.

        Return the squared norm of what the projection of y_T leaves out.
        """
        bases, formulation = self._scheme.adjoint_bases, self._scheme.formulation
        rules = [Gauss(basis.nodes, basis.degree + 1) for basis in bases]
        rule = GridRule(model, tuple(rules[:-1]))
        initial, source = (
            formulation.weighted_datum(model, f) for f in (model.initial, model.equation.source)
        )
        target = rule.fit(model.target, ONE, START)
        densities = (rule.fit(initial, ONE, START), rule.fit_over(rules[-1], source), target)
        for function, density in zip(self._parts.data, densities, strict=True):
            blocks = self._parts.cylinder.by_cell(np.moveaxis(density, 0, -1), rules)
            for axis, basis in enumerate(bases, start=1):
                points = unit_gauss(basis.degree + 1)[0][:, None]
                inverse = np.linalg.inv(
                    tensor_element((basis.family,)).tabulate(0, points)[0, :, :, 0]
                )
                blocks = along(
                    inverse if blocks.shape[axis] > 1 else inverse.sum(1, keepdims=True),
                    blocks,
                    axis,
                )
            function.x.array[self._parts.phi.dofs] = blocks.reshape(self._parts.phi.dofs.shape)
        whole = (rule.weights * rule.fit(model.target * model.target, ONE, START)).sum()
        return left_out(whole, (rule.weights * target**2).sum())

    def _refined(self, load: Array) -> tuple[Array, int]:
        parts, split = self._parts, self._parts.phi.local_size
        z, iterations = self._solver.solve(load, rough=False)
        size = last = np.sqrt(allreduce(z[:split] @ z[:split]))
        for count in range(_REFINEMENTS if size else 0):
            parts.phi.spread(z[:split], self._phi)
            parts.lam.spread(z[split:], self._lam)
            step, _ = self._solver.solve(load - self._vector(self._actions), rough=True)
            z += step
            before, last = last, np.sqrt(allreduce(step[:split] @ step[:split]))
            if count == 1:
                self._contraction = last / before
            if last * max(last / before, self._contraction) < 1e-8 * size:
                return z, iterations  # the next step would change nothing
            if not last < 0.7 * before:
                break
        if not last <= 1e-5 * size:
            raise SolverError(
                f"iterative refinement stalled at a relative change of {last / size:.1e}: rounding "
                'outweighs the method here; use fewer cells, a higher degree or solver = "tensor"'
            )
        return z, iterations

    def solve(self, model: Model) -> SolveResult:
        parts, unresolved = self._parts, self._set_data(model)
        z, iterations = self._refined(self._load(with_source=not model.equation.source.is_zero))
        fields = []
        halves = np.split(z, [parts.phi.local_size])
        for unknowns, mine, function in zip(
            (parts.phi, parts.lam), halves, (self._phi, self._lam), strict=True
        ):
            unknowns.spread(mine, function)
            *space, time = unknowns.bases
            fields.append(Field(GridBasis(tuple(space)), time, unknowns.tensor(mine)))
        cost, final, *residual = (
            max(allreduce(dolfinx.fem.assemble_scalar(f)), 0.0) for f in self._squares
        )
        return SolveResult(
            adjoint=fields[0],
            multiplier=fields[1],
            cost=cost**0.5,
            final_norm=(final + unresolved * (not residual)) ** 0.5,
            residual=residual[0] ** 0.5 if residual else None,
            dofs=self._scheme.grid_unknowns,
            iterations=iterations,
        )
