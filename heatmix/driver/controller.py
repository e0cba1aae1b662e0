"""The entry points that solve."""

from typing import TYPE_CHECKING, overload

from heatmix.decoding import PathLike
from heatmix.driver import worst_case
from heatmix.driver.runner import Runner
from heatmix.driver.simulation import simulate_problem
from heatmix.driver.solution import Solution
from heatmix.errors import InputError
from heatmix.problem.normalise import Function, TimeFunction
from heatmix.problem.problem import Problem, varied
from heatmix.problem.sought import sought_parameters

if TYPE_CHECKING:
    from heatmix.driver.system_solution import SystemSolution
    from heatmix.systems.system import System


@overload
def solve(
    problem: Problem, *, check: bool = True, petsc: str | None = None, **keys: object
) -> Solution: ...
@overload
def solve(
    problem: "System", *, check: bool = True, petsc: str | None = None, **keys: object
) -> "SystemSolution": ...
def solve(
    problem: "Problem | System", *, check: bool = True, petsc: str | None = None, **keys: object
) -> "Solution | SystemSolution":
    """Compute the cheapest control, refining until the tolerance is met.

    If the tolerance is missed, the best answer comes back with `converged` false and a
    HeatmixWarning. If there is no answer at all, SolverError is raised.

    Args:
        problem: What to solve.
        check: False skips the independent simulation, which needs a fixed grid.
        petsc: Options for PETSc's solver, as on its command line.
        **keys: Keys that override the problem's, such as `tolerance`. None unsets one.
    """
    if not isinstance(problem, Problem):  # what a system needs takes a second to import
        from heatmix.driver.system_runner import solve_system
        from heatmix.systems.system import System

        if isinstance(problem, System):
            return solve_system(problem, check, petsc, keys)
    if (problem := varied(problem, **keys)).measurements:
        raise InputError("the problem has measurements; use heatmix.reconstruct for it")
    return Runner(problem, check, petsc, reused=False).solution(lambda run: run.attempt(problem))


def reconstruct(
    problem: Problem, *, check: bool = True, petsc: str | None = None, **keys: object
) -> Solution:
    """Find parameters, heaters' curves or the initial state, from the problem's measurements.

    The error bound says how well the regularised problem was solved, and not how near the truth
    is. The arguments, the warnings and the errors are those of `solve`.
    """
    if not (problem := varied(problem, **keys)).measurements:
        raise InputError("the problem has no measurements; give some, or use heatmix.solve")
    if sought_parameters(problem):
        from heatmix.driver.fit import fit  # SciPy's optimisers take a while to import

        return fit(problem, check, petsc)
    return Runner(problem, check, petsc, reused=False).solution(lambda run: run.attempt(problem))


@overload
def simulate(
    problem: Problem, *, plan: Solution | PathLike | None = None, check: bool = True, **keys: object
) -> Solution: ...
@overload
def simulate(
    problem: "System", *, plan: "SystemSolution | None" = None, check: bool = True, **keys: object
) -> "SystemSolution": ...
def simulate(
    problem: "Problem | System",
    *,
    plan: "Solution | SystemSolution | PathLike | None" = None,
    check: bool = True,
    **keys: object,
) -> "Solution | SystemSolution":
    """Compute the temperature for known heat, or a system's state, to the tolerance.

    The warnings and the errors are those of `solve`.

    Args:
        problem: What to simulate. A heater with no curve is off.
        plan: A solution, or the folder of a saved one, whose control is replayed.
        check: False skips the estimate of the error, which needs a fixed grid.
        **keys: Keys that override the problem's, such as `tolerance`. None unsets one.
    """
    if not isinstance(problem, Problem):
        from heatmix.driver.system_simulation import simulate_system
        from heatmix.systems.system import System

        if isinstance(problem, System):
            return simulate_system(problem, plan, check, keys)
    return simulate_problem(varied(problem, **keys), plan, check)


class Controller:
    """Solves one problem for many initial states, targets and sources.

    It keeps its factorisation or preconditioner between solves, and refines only when an answer
    misses the tolerance. The arguments are those of `solve`.
    """

    def __init__(
        self, problem: Problem, *, check: bool = True, petsc: str | None = None, **keys: object
    ) -> None:
        self._problem = varied(problem, **keys)
        if sought_parameters(self._problem):
            raise InputError("a Controller keeps the model as it is; heatmix.reconstruct fits it")
        self._runner = Runner(self._problem, check, petsc, reused=True)

    def solve(
        self,
        initial: Function | None = None,
        *,
        target: Function | None = None,
        source: TimeFunction | None = None,
    ) -> Solution:
        """Solve with other data. Each is a number, a formula or a callable, or None for no change.

        Args:
            initial: The state at t = 0.
            target: The state that is wanted at T.
            source: The heat source f(x, t).
        """
        given = {"initial": initial, "target": target, "source": source}
        changes = {key: value for key, value in given.items() if value is not None}
        return self._runner.solution(lambda run: run.attempt(varied(self._problem, **changes)))

    def worst_case(self) -> Solution:
        """The solution for the initial state of norm 1 whose control costs most.

        That state is the callable `solution.problem.initial`. As ε falls, the cost tends to the
        observability constant.
        """
        return self._runner.solution(lambda run: worst_case.search(run, self._problem))
