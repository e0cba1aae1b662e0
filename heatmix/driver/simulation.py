"""From a problem with known heat to its `Solution`."""

import os
import time
import warnings
from collections.abc import Iterator
from dataclasses import replace
from math import hypot

import numpy as np

from heatmix.adapt.choices import is_fixed
from heatmix.adapt.simulator import Simulated, Simulator, default_tolerance
from heatmix.driver.caveats import unresolved_data
from heatmix.driver.figures import figures_of, known_heater
from heatmix.driver.solution import Solution, load_solution
from heatmix.driver.temperatures import described
from heatmix.elements.nodes import divided
from heatmix.errors import HeatmixWarning, InputError
from heatmix.model.domain import Domain
from heatmix.model.model import Model
from heatmix.model.outputs import FinalState, Output
from heatmix.problem.keys import bad_key, steers_final_state
from heatmix.problem.problem import Problem, lost_keys, model_of, varied
from heatmix.runtime.ranks import allreduce, broadcast, is_root
from heatmix.runtime.working import working
from heatmix.solution.courses import courses
from heatmix.solution.discrete import DiscreteSolution
from heatmix.solution.replay import as_answer, with_known_heat
from heatmix.solution.report import Report
from heatmix.solution.temperatures import early, nodes_of
from heatmix.solvers.forward.balance import Balance
from heatmix.solvers.forward.run import Run
from heatmix.solvers.product.outputs import observer


def simulate_problem(problem: Problem, plan: object, check: bool) -> Solution:
    start, saved = time.perf_counter(), _opened(plan)
    require_simulable(problem, check)
    problem = _fitted_to(problem, saved) if saved else problem
    given, planned = model_of(problem), saved._answer if saved else None
    if saved and planned and saved.problem.horizon == problem.horizon:
        given = given.until(planned.model.horizon)  # which the plan may have chosen
    tolerance, aim = tolerance_of(problem)
    with working():
        model, fields = with_known_heat(given, planned)
        simulator, unresolved = Simulator(model, fields, problem), unresolved_data(problem)
        solved = (
            planned.scheme if planned and _is_same(given.domain, planned.model.domain) else None
        )
        first = simulator.grids.first(aim, solved)
        if is_fixed(problem) or unresolved:
            found = simulator.once(first, aim, check)
        else:
            found = simulator.simulate(first, aim)
        temperatures, balance, notes = described(simulator, found)
        answer = as_answer(given, planned, temperatures)
        report = simulation_report(
            answer, found, balance, broadcast(_norms(found.fine, given.outputs))
        )
    converged = bool(found.relative_error <= tolerance) if tolerance and check else None
    notes = [*given.notes, *_heater_notes(given, planned), *unresolved, *notes]
    if converged is False and not unresolved:
        cause = (
            found.obstacle or "the degree and the grids are fixed; refine them, or leave them out"
        )
        notes.append(f"the tolerance of {tolerance:g} was missed: {cause}")
    limits = {}
    for limit in given.specification.limits if given.specification else ():
        worst = max((each.figures() for each in courses(answer, limit)), key=lambda f: f["excess"])
        limits[limit.key.partition(".")[2]] = worst
        if worst["excess"] > (found.error or 0) + aim * found.extent:
            when = f"t = {worst['time']:.5g}"
            notes.append(f"{limit.key} is passed by {worst['excess']:.4g}, at {when}")
    for note in dict.fromkeys(notes) if is_root() else ():
        warnings.warn(note, HeatmixWarning, stacklevel=3)
    report = replace(
        report,
        limits=limits or None,
        cost=saved.cost if saved else 0.0,
        tolerance=tolerance,
        converged=False if unresolved else converged,
        seconds=simulator.seconds | {"total": time.perf_counter() - start},
        warnings=[
            *(given.domain.mesh.warnings if given.domain.mesh else ()),
            *dict.fromkeys(notes),
        ],
    )
    return Solution(**report.to_dict(), problem=problem, _answer=answer, _history=None, _plan=saved)


def require_simulable(problem: Problem, check: bool) -> None:
    for key in lost_keys(problem):
        raise bad_key(problem, key, "a callable is not kept in a saved solution; give it again")
    if not check and not is_fixed(problem):
        raise InputError(
            "--no-check (check=False) needs a fixed grid, since the estimate steers refinement; "
            "set method.degree, method.steps and, on a box, method.cells"
        )


def tolerance_of(problem: Problem) -> tuple[float | None, float]:
    """The one to meet, which a fixed grid may not have, and the one to work to in any case."""
    default = default_tolerance(model_of(problem))
    tolerance = problem.tolerance or (None if is_fixed(problem) else default)
    return tolerance, tolerance or default


def _opened(plan: object) -> Solution | None:
    if isinstance(plan, str | os.PathLike):
        plan = load_solution(plan)
    if plan is not None and not isinstance(plan, Solution):
        raise InputError("plan must be a Solution, or the folder that one was saved in")
    if plan is not None and plan.simulation and plan.parameters:
        raise InputError("the plan is a fit, and has no control; simulate its fitted.toml instead")
    if plan is not None and plan.simulation:
        raise InputError("the plan is a simulation; give what solve or reconstruct saved")
    return plan


def _fitted_to(problem: Problem, plan: Solution) -> Problem:
    """The problem with the plan's free field, once it is sure to have the plan's heaters."""
    ours, theirs, changes = model_of(problem), plan._answer.model, dict[str, object]()
    for name in theirs.heaters:
        if name not in ours.all_heaters:
            raise InputError(f"the plan drives a heater {name}, and this problem has none; add it")
        for key, default in (("power", False), ("acts_on", "flux")):
            given = {(p.heaters or {})[name].get(key, default) for p in (problem, plan.problem)}
            if len(given) > 1:
                raise InputError(
                    f"heaters.{name}.{key} differs from the plan's, so its curve would mean "
                    "something else; give both the same"
                )
    if theirs.field is not None:
        if not _is_same(ours.domain, theirs.domain):
            raise InputError("the plan has a free field, which needs the body that it was made for")
        keys = ("region", "boundary", "lower", "upper")
        changes = {key: getattr(plan.problem, key) for key in keys}
        if not steers_final_state(problem) and not problem.tracking:
            changes["epsilon"] = 1.0  # a field is not given without what it is for
    return varied(problem, **changes)


def _is_same(ours: Domain, theirs: Domain) -> bool:
    if ours.mesh and theirs.mesh:
        pairs = (ours.mesh.points, theirs.mesh.points), (ours.mesh.cells, theirs.mesh.cells)
        return all(np.array_equal(*pair) for pair in pairs)
    return ours.mesh is theirs.mesh and np.array_equal(ours.extent, theirs.extent)


def _heater_notes(model: Model, plan: DiscreteSolution | None) -> Iterator[str]:
    planned = plan.model.heaters if plan else {}
    if off := [name for name in model.heaters if name not in planned]:
        yield f"heaters with no curve are off: {', '.join(off)}; give each a curve, or give a plan"
    if plan is None:
        return
    for name in planned.keys() - model.heaters.keys():
        yield f"the heater {name} follows the plan, and not its own curve"
    for name, was in planned.items():
        now, curve = model.all_heaters[name], plan.heater(name, divided(plan.scheme.times, 8))
        if curve.max() > now.upper < was.upper or curve.min() < now.lower > was.lower:
            yield f"the plan takes the heater {name} beyond this file's bounds, and is not clipped"
    if plan.model.horizon < model.horizon:
        yield f"the plan ends at t = {plan.model.horizon:g}, and its controls are off from then on"


def _norms(run: Run, outputs: tuple[Output, ...]) -> dict[str, float]:
    """‖Oy − w‖ of each output, and the largest miss at T."""
    norms = {}
    for output in outputs:
        values = observer(run.space, run.time, output)
        target, unresolved = values.target(output)
        miss = target - values.observe(run.state)
        norms[output.figure] = float(abs(allreduce(values.gram(miss) @ miss) + unresolved) ** 0.5)
        if isinstance(output, FinalState):
            points, end = nodes_of(run.scheme), early(run.time.nodes[-1:])
            miss = run.field.on(points, end) - points.evaluate(output.target, end)
            norms["final_max"] = float(np.nanmax(np.abs(miss)))
    return norms


def simulation_report(
    answer: DiscreteSolution, found: Simulated, balance: Balance, norms: dict[str, float]
) -> Report:
    scheme, final = answer.scheme, norms.get("final_norm")
    heaters = {name: known_heater(answer, name, heat) for name, heat in balance.heaters.items()}
    tracked = [norm for name, norm in norms.items() if name.startswith("tracking_norm")]
    return Report(
        simulation=True,
        horizon=answer.model.horizon,
        cost=0.0,
        final_norm=final,
        simulated_final_norm=final,
        free_final_norm=None,
        final_rms=final and final / answer.model.domain.volume**0.5,
        final_max=norms.get("final_max"),
        tracking_norm=hypot(*tracked) if tracked else None,
        misfit=norms.get("misfit"),
        error_bound=None,
        error_estimate=found.error,
        converged=None,
        residual=None,
        epsilon=None,
        **figures_of(scheme),
        dofs=found.fine.field.coefficients.size,
        iterations=0,
        seconds={},
        tolerance=None,
        warnings=[],
        energy=sum(balance.heaters.values(), balance.field),
        heaters=heaters or None,
    )
