"""From a problem that seeks parameters to its `Solution`."""

import time
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from heatmix.arrays import Array
from heatmix.driver.caveats import unresolved_data
from heatmix.driver.elimination import eliminated, widened_bands
from heatmix.driver.figures import noise_of
from heatmix.driver.runner import Runner
from heatmix.driver.simulation import require_simulable, simulation_report, tolerance_of
from heatmix.driver.solution import Solution
from heatmix.driver.temperatures import described
from heatmix.elements.nodes import divided
from heatmix.errors import HeatmixWarning, InputError, SolverError
from heatmix.fitting.estimate import Estimate
from heatmix.fitting.findings import unseen
from heatmix.fitting.fitter import Fitted, Fitter
from heatmix.problem.problem import Problem, model_of
from heatmix.runtime.messages import held_back
from heatmix.runtime.ranks import is_root
from heatmix.runtime.working import working
from heatmix.solution.noise import NoiseBands
from heatmix.solution.replay import as_answer


def fit(problem: Problem, check: bool, petsc: str | None) -> Solution:
    start, tolerance = time.perf_counter(), tolerance_of(problem)[1]
    require_simulable(problem, check)
    with working():
        fitter = Fitter(problem, eliminated if model_of(problem).inputs else None)
        fitted = fitter.best_fit(tolerance, check)
        problem = fitter.unknowns.problem(fitted.estimate.values)
        if model_of(problem).inputs:
            solution = _beside_curves(problem, fitted.estimate, check, petsc)
        else:
            solution = _alone(problem, fitted, check)
            if petsc:
                solution.warnings.append("--petsc is for curves and starts, and none is sought")
    figures = _figures(fitted.estimate, check)
    notes = list(_caveats(fitted, figures["parameters"], tolerance))
    for note in [*solution.warnings, *notes] if is_root() else ():
        warnings.warn(note, HeatmixWarning, stacklevel=3)
    return replace(
        solution,
        **figures,
        converged=False if fitted.obstacle else solution.converged,
        iterations=fitter.iterations,
        seconds=fitter.seconds | {"total": time.perf_counter() - start},
        warnings=[*solution.warnings, *notes],
    )


def _beside_curves(
    problem: Problem, estimate: Estimate, check: bool, petsc: str | None
) -> Solution:
    """The reconstruction at the fitted values. Its warnings are left to the caller."""
    with held_back():
        runner = Runner(problem, check, petsc, reused=False)
        solution = runner.solution(lambda run: run.attempt(problem))
    try:
        return replace(solution, noise_bands=widened_bands(solution, estimate))
    except (InputError, SolverError) as error:
        notes = [*solution.warnings, f"the bands of noise are left out: {error}"]
        return replace(solution, noise_bands=None, warnings=notes)


def _alone(problem: Problem, fitted: Fitted, check: bool) -> Solution:
    """With no other unknown, the answer is the simulation at the fitted values."""
    estimate, found, model = fitted.estimate, fitted.simulated, model_of(problem)
    readings, tolerance = estimate.at.misfit.unknowns.readings, tolerance_of(problem)[0]
    temperatures, balance, notes = described(fitted.simulator, found)
    answer, unresolved = as_answer(model, None, temperatures), unresolved_data(problem)
    converged = bool(found.relative_error <= tolerance) if tolerance and check else None
    if converged is False:
        cause = found.obstacle or "the degree and the grids are fixed; refine them"
        notes.append(f"the tolerance of {tolerance:g} was missed: {cause}")
    misfit = float(np.linalg.norm(estimate.at.residuals))
    report = replace(
        simulation_report(answer, found, balance, {"misfit": misfit}),
        error_estimate=float(np.abs(estimate.at.misfit.error).max()) if check else None,
        noise=noise_of(readings) or estimate.noise,
        tolerance=tolerance,
        converged=False if unresolved else converged,
        warnings=[
            *(mesh.warnings if (mesh := model.domain.mesh) else ()),
            *model.notes,
            *unresolved,
            *notes,
        ],
    )
    bands = _probe_bands(estimate)
    return Solution(
        **report.to_dict(), problem=problem, _answer=answer, _history=None, noise_bands=bands
    )


def _probe_bands(estimate: Estimate) -> NoiseBands | None:
    """Two standard deviations of each probe's curve, unless one depends on what is unseen."""
    at, model = estimate.at, estimate.at.trial.model
    if not model.probes or estimate.noise is None:
        return None
    times = divided(at.run.time.nodes, 8)
    own, *others = (
        trial.curves(field, np.array([*trial.model.probes.values()]), times)
        for _, trial, field in [(0, at.trial, at.run.field), *at.neighbours]
    )
    slopes = np.transpose(np.subtract(others, own)) / [step for step, *_ in at.neighbours]
    if any(map(estimate.moves_unseen, slopes)):
        return None
    widths = 2 * estimate.noise * np.linalg.norm(slopes @ estimate.root, axis=2)
    return NoiseBands(times, dict(zip(model.probes, widths, strict=True)))


def _sides(estimate: Estimate) -> Array:
    """-1 for a value on its lower bound, 1 on its upper one, and else 0."""
    unknowns, sides = estimate.at.misfit.unknowns, estimate.step[1]
    ends = np.where(sides < 0, unknowns.lower, unknowns.upper)
    return np.asarray(sides * (np.abs(ends - estimate.values) < 0.01 * unknowns.sizes))


def _figures(estimate: Estimate, check: bool) -> dict[str, Any]:
    def plain(numbers: Array) -> Any:
        return np.where(np.isnan(numbers), None, numbers).tolist()  # type: ignore[call-overload]

    unknowns, sides = estimate.at.misfit.unknowns, _sides(estimate).astype(int)
    effects = np.abs(estimate.effect_of(estimate.at.misfit.error)[0])
    columns = {
        "value": np.choose(sides + 1, [unknowns.lower, estimate.values, unknowns.upper]).tolist(),
        "standard_error": plain(estimate.errors),
        "numerical_error": plain(np.where(estimate.is_seen & check, effects, np.nan)),
        "bound": [("lower", None, "upper")[side + 1] for side in sides],
    }
    parameters = {
        name: {key: column[i] for key, column in columns.items()}
        for i, name in enumerate(unknowns.names)
    }
    return {"parameters": parameters, "correlation": plain(estimate.correlation)}


def _caveats(fitted: Fitted, parameters: dict[str, Any], tolerance: float) -> Iterator[str]:
    if fitted.obstacle:
        yield (
            f"the fit did not reach a minimum: {fitted.obstacle}. Give the parameters bounds "
            "within which the model holds, or better guesses"
        )
    yield from unseen(fitted.estimate)
    for name, each in parameters.items():
        if each["bound"]:
            yield (
                f"{name} ends on its {each['bound']} bound of {each['value']:g}, and the readings "
                "pull it further, so the standard errors are only a guide; check the bound"
            )
        allowed = max(each["standard_error"] or 0, tolerance * abs(each["value"]))
        if not each["bound"] and (each["numerical_error"] or 0) > allowed:
            yield (
                f"the simulation's own error may move {name} by {each['numerical_error']:.2g}, "
                "which its standard error leaves out; lower method.tolerance"
            )
    yield from fitted.faults
