"""The discrete inf-sup constant and the condition numbers of the cylinder's matrices, by SLEPc."""

from collections.abc import Callable
from dataclasses import dataclass
from math import factorial

import numpy as np

from heatmix.adapt.choices import choose_formulation
from heatmix.adapt.refinement import refinement_of
from heatmix.arrays import Array
from heatmix.elements.element import functionals
from heatmix.errors import InputError, SolverError
from heatmix.problem.keys import bad_key
from heatmix.problem.problem import Problem, model_of, varied
from heatmix.research.study import on_fixed_grid
from heatmix.runtime.factorisation import Factorisation
from heatmix.runtime.krylov import Owner, Shell, collect_garbage, failures_reported
from heatmix.runtime.libraries import WORLD, PETSc
from heatmix.runtime.memory import require
from heatmix.runtime.working import working
from heatmix.solvers.footprint import cylinder_bytes
from heatmix.solvers.paper.cylinder.grid import OnGrid
from heatmix.solvers.paper.cylinder.mesh import DofMap


@dataclass(frozen=True)
class Analysis:
    """The spectra of one discretisation. docs/command.md defines each figure."""

    inf_sup: float | None
    condition_schur: float | None
    condition_a: float | None
    condition_system: float
    epsilon: float
    formulation: str
    degree: int | list[int]
    cells: list[int]
    steps: int
    r: float | None
    dofs: int

    def to_dict(self) -> dict[str, object]:
        """The object that `--json` prints."""
        return dict(vars(self))


def analyse(problem: Problem, **keys: object) -> Analysis:
    """Compute the inf-sup constant and the condition numbers.

    Args:
        problem: One on a box of 1 or 2 dimensions. If it has no grid, the paper's is taken.
        **keys: Keys that override the problem's.
    """
    problem = varied(problem, **keys)
    model = model_of(problem)
    formulation = choose_formulation(varied(problem, degree=problem.degree or 3))
    if obstacle := formulation.cylinder_obstacle(model):
        raise InputError(f"the matrices cannot be analysed, since {obstacle}; use solve or study")
    if problem.elements == "simplices":
        raise bad_key(problem, "elements", "the analysis is made on products; remove the key")
    if problem.epsilon is None:
        key = "reach" if problem.reach_rms is None else "reach_rms"
        reason = "the matrices depend on control.epsilon; give that in its place"
        raise bad_key(problem, key, reason)
    epsilon = problem.epsilon
    problem = varied(on_fixed_grid(problem), solver="direct")
    with working(), failures_reported():
        collect_garbage()
        scheme = refinement_of(problem).first(choose_formulation(problem), epsilon, {})
        require(1.5 * cylinder_bytes(scheme), "the analysis")
        parts = OnGrid(model, epsilon, scheme)
        own = Owner()
        inf_sup = condition_schur = condition_a = None
        if parts.b is not None and parts.s is None:
            lowest, highest = _schur_extremes(parts, own)
            inf_sup = lowest**0.5
            condition_schur = highest / lowest if lowest else 0.0
        phi, lam = (own(_plain_derivatives(unknowns)) for unknowns in (parts.phi, parts.lam))
        parts.a.diagonalScale(phi, phi)
        if scheme.formulation.strong:
            condition_a = _condition(parts.a, own)
        blocks = [[parts.a]]
        if parts.b is not None:
            parts.b.diagonalScale(lam, phi)
            blocks = [[parts.a, own(parts.b.transpose(PETSc.Mat()))], [parts.b, parts.s]]
        if parts.s is not None:
            parts.s.diagonalScale(lam, lam)
        nest = PETSc.Mat().createNest(blocks, comm=WORLD)
        return Analysis(
            inf_sup=inf_sup,
            condition_schur=condition_schur,
            condition_a=condition_a,
            condition_system=_condition(own(own(nest).convert("aij", PETSc.Mat())), own),
            epsilon=epsilon,
            formulation=scheme.formulation.name,
            degree=scheme.reported_degree,
            cells=[len(nodes) - 1 for nodes in scheme.grid],
            steps=len(scheme.times) - 1,
            r=scheme.r,
            dofs=parts.dofs,
        )


def _extreme(
    matrix: PETSc.Mat, mass: PETSc.Mat | None, which: str, tolerance: float, own: Owner
) -> float:
    """The size of one eigenvalue at an end of the spectrum."""
    from slepc4py import SLEPc

    eps = own(SLEPc.EPS().create(WORLD))
    eps.setOperators(matrix, mass)
    eps.setProblemType(SLEPc.EPS.ProblemType.HEP if mass is None else SLEPc.EPS.ProblemType.GHEP)
    eps.setWhichEigenpairs(getattr(SLEPc.EPS.Which, which))
    eps.setDimensions(1, min(40, matrix.getSize()[0]))
    eps.setTolerances(tolerance, 300)
    ksp = eps.getST().getKSP()
    ksp.setType("preonly")
    ksp.pc.setType("cholesky")
    ksp.pc.setFactorSolverType("mumps")
    eps.solve()
    if not eps.getConverged():
        raise SolverError("an eigenvalue did not converge; use a coarser grid")
    return float(abs(eps.getEigenvalue(0)))


def _operator(like: PETSc.Mat, function: Callable[[Array], Array], own: Owner) -> PETSc.Mat:
    sizes = like.getSizes()[0]
    return own(PETSc.Mat().createPython((sizes, sizes), Shell(function), comm=WORLD))


def _schur_extremes(parts: OnGrid, own: Owner) -> tuple[float, float]:
    """The ends of the spectrum of B A⁻¹ Bᵀ λ = δ J λ. The lowest is inf_sup squared."""
    inverse = Factorisation(parts.a.copy(), "A", small=False)
    mass = own(parts.state_mass())
    b: PETSc.Mat = parts.b
    phi, lam = map(own, b.createVecs())

    def schur(u: Array) -> Array:
        lam.array_w[:] = u
        b.multTranspose(lam, phi)
        phi.array_w[:] = inverse(phi.array_r[None])[0]
        b.mult(phi, lam)
        return np.asarray(lam.array_r)

    operator = _operator(mass, schur, own)
    lowest = _extreme(operator, mass, "SMALLEST_REAL", 1e-5, own)
    return lowest, _extreme(operator, mass, "LARGEST_REAL", 1e-3, own)


def _condition(matrix: PETSc.Mat, own: Owner) -> float:
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    inverse = Factorisation(matrix.copy(), "the matrix", small=False)
    operators = matrix, _operator(matrix, lambda u: inverse(u[None]), own)
    return float(np.prod([_extreme(m, None, "LARGEST_MAGNITUDE", 1e-3, own) for m in operators]))


def _plain_derivatives(unknowns: DofMap) -> PETSc.Vec:
    """The scaling to unknowns that are plain derivatives, on which conditioning is measured."""
    factors = []
    for basis in unknowns.bases:
        ends, orders = np.transpose(functionals(basis.family))
        lengths = basis.node_lengths[np.arange(basis.cells)[:, None] + ends.astype(int)]
        factor = np.ones(basis.size)
        factor[basis.dofmap] = lengths**orders / [factorial(int(n)) for n in orders]
        factors.append(factor)
    return PETSc.Vec().createWithArray(unknowns.product(factors).copy(), comm=WORLD)
