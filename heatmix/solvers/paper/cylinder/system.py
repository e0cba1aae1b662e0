"""The assembled saddle point on the cylinder: the definition of the method."""

from collections.abc import Mapping, Sequence

import numpy as np
import ufl
from ufl.core.expr import Expr

from heatmix.arrays import Array
from heatmix.errors import SolverError
from heatmix.formulations.scheme import Scheme
from heatmix.model.model import Model
from heatmix.runtime.factorisation import Factorisation
from heatmix.runtime.fenics import compile_form, dolfinx
from heatmix.runtime.ranks import allreduce
from heatmix.solvers.paper.cylinder.block_solver import CORRECTION_RTOL, BlockSolver
from heatmix.solvers.paper.cylinder.grid import OnGrid
from heatmix.solvers.paper.cylinder.matrices import Unknowns
from heatmix.solvers.paper.simplices.matrices import OnSimplices
from heatmix.solvers.system import SolveResult

_REFINEMENTS = 30


class CylinderSystem:
    """Solves with the matrices, and then refines against the residual of the forms themselves.

    On a fine grid, rounding in the assembled A outweighs the error of discretisation. The action
    of a form builds L*φ before it squares it, and so does not suffer.
    """

    def __init__(
        self, parts: OnGrid | OnSimplices, scheme: Scheme, options: Mapping[str, str | None]
    ) -> None:
        self._scheme = scheme
        self._contraction = CORRECTION_RTOL
        """What one correction leaves of the error, once a second has shown it."""
        self._parts = parts
        self._solver = BlockSolver((parts.a, parts.b, parts.s), parts.state_mass, scheme, options)
        forms, on = parts.forms, parts.terms.on
        self._phi, self._lam = phi, lam = [
            dolfinx.fem.Function(u.space) for u in (parts.phi, parts.lam)
        ]
        self._loads: dict[bool, list[dolfinx.fem.Form | None]] = {}
        phi_bar, lam_bar = ufl.TestFunction(parts.phi.space), ufl.TestFunction(parts.lam.space)
        rows = [forms.a(phi, phi_bar)]
        if forms.b:
            rows = [rows[0] + forms.b(phi_bar, lam), forms.b(phi, lam_bar)]
        if forms.s:
            rows[1] += forms.s(lam, lam_bar)
        self._actions = [compile_form(form) for form in rows]
        squares = {
            "cost": parts.terms.observation(phi, phi),
            "miss": forms.miss and forms.miss(phi, lam),
            "residual": forms.residual and forms.residual(phi) ** 2 * on.cylinder,
            "state": forms.state and forms.state(phi) ** 2 * on.cylinder,
        }
        self._squares = {name: compile_form(form) for name, form in squares.items() if form}

    def _load(self, with_source: bool) -> Array:
        """Without a source, no integral over the cells is needed."""
        if with_source not in self._loads:
            parts, forms = self._parts, self._parts.forms
            top = forms.load(ufl.TestFunction(parts.phi.space))
            top = top if with_source else ufl.Form(top.integrals_by_type("exterior_facet"))
            bottom = forms.state_load and forms.state_load(ufl.TestFunction(parts.lam.space))
            self._loads[with_source] = [form and compile_form(form) for form in (top, bottom)]
        return self._vector(self._loads[with_source])

    def _vector(self, forms: list[dolfinx.fem.Form | None]) -> Array:
        rows: Sequence[Unknowns] = self._parts.unknowns
        parts = []
        for form, unknowns in zip(forms, rows, strict=False):
            if form:
                parts.append(unknowns.collect(dolfinx.fem.assemble_vector(form).array))
            else:
                parts.append(np.zeros(unknowns.local_size))
        return np.concatenate(parts)

    def _spread(self, z: Array) -> None:
        """Set the UFL functions φ and λ, the latter with its values on held walls."""
        parts = self._parts
        parts.phi.spread(z[: parts.phi.local_size], self._phi)
        if parts.forms.b:
            parts.lam.spread(z[parts.phi.local_size :], self._lam)
            parts.add_temperatures(self._lam)

    def _projected(self, state: Expr) -> Array:
        """The unknowns of λ that are nearest in L² to a UFL expression."""
        parts = self._parts
        load = compile_form(state * ufl.TestFunction(parts.lam.space) * parts.terms.on.cylinder)
        inverse = Factorisation(parts.state_mass(), "the mass matrix of the state", small=False)
        mine = parts.lam.collect(dolfinx.fem.assemble_vector(load).array)
        return np.asarray(inverse(mine[None])[0])

    def _residual(self, load: Array, z: Array) -> Array:
        self._spread(z)
        return load - self._vector(self._actions)

    def _refined(self, load: Array, lifted: bool) -> tuple[Array, int]:
        """The solution by iterative refinement, and the iterations of its first solve."""
        split = self._parts.phi.local_size
        first = self._residual(load, 0 * load) if lifted else load
        z, iterations = self._solver.solve(first, correction=False)
        size = last = np.sqrt(allreduce(z[:split] @ z[:split]))
        for count in range(_REFINEMENTS if size else 0):
            step, _ = self._solver.solve(self._residual(load, z), correction=True)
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
        parts = self._parts
        left_out = parts.terms.set_data(model)
        lifted = any(support.held for support, _ in model.loads)
        z, iterations = self._refined(self._load(with_source=bool(model.loads)), lifted)
        self._spread(z)
        phi, lam = np.split(z, [parts.phi.local_size])
        if parts.forms.state:
            lam = self._projected(parts.forms.state(self._phi))
        squares = {
            name: max(allreduce(dolfinx.fem.assemble_scalar(form)), 0.0)
            for name, form in self._squares.items()
        }
        squared_miss = squares.get("miss", 0.0)
        if not self._scheme.formulation.strong:  # its miss is from the target's projection
            squared_miss += left_out
        return SolveResult(
            adjoint=parts.phi.field(phi),
            multiplier=parts.state(lam),
            cost=squares["cost"] ** 0.5,
            final_norm=squared_miss**0.5,
            residual=squares["residual"] ** 0.5 if "residual" in squares else None,
            dofs=parts.dofs,
            iterations=iterations,
            weighted_state_norm=squares["state"] ** 0.5 if "state" in squares else None,
        )
