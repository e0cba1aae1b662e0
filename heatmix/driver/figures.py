"""The figures of the report that follow from an answer and its check."""

from dataclasses import replace
from math import hypot
from typing import Any

import numpy as np

from heatmix.adapt.attempt import Attempt
from heatmix.formulations.scheme import Scheme
from heatmix.model.outputs import Output, Readings
from heatmix.solution.discrete import DiscreteSolution
from heatmix.solution.peaks import field_peak, heater_peak
from heatmix.solution.report import Report
from heatmix.spaces.integrals import size_of

type HeaterFigures = dict[str, float | None]


def noise_of(output: Output) -> float | dict[str, float] | None:
    """One number if the sensors have the same."""
    if not isinstance(output, Readings) or output.noises is None:
        return None
    noises = output.noises.tolist()
    return dict(zip(output.names, noises, strict=True)) if np.ptp(noises) else noises[0]


def report_of(attempt: Attempt, tolerance: float | None, trusted: bool) -> Report:
    """Unless the data could be integrated, the check is not `trusted`, and nothing converged."""
    answer, verification = attempt.answer, attempt.verification
    result, scheme = answer.result, answer.scheme
    epsilon = answer.epsilon if np.isfinite(answer.epsilon) else None
    gap = verification.gap if verification and trusted and not answer.stands_for_null else None
    error = gap.relative_bound if gap else None
    final = verification.distances.get("final_norm") if verification else None
    converged = bool(attempt.error <= tolerance) if verification and tolerance else None
    energies = verification.energies if verification else {}
    peaks = {name: heater_peak(answer, name) for name in answer.model.heaters}
    heaters = {
        name: {"cost": cost, "peak": peaks[name], "energy": energies.get(name)}
        | {"price": answer.model.heaters[name].price}
        | size_of(answer.model.domain, answer.model.heaters[name].supports)
        for name, cost in result.heater_costs.items()
    }
    sizes = list(peaks.values())
    orders = [heater.order for heater in answer.model.heaters.values()]
    # The search for a free field's peak starts from the largest value that the check applied.
    if largest := verification.largest if verification else None:
        sizes.append(field_peak(answer, *largest[1:]))
    tracked = [norm for name, norm in result.norms.items() if name.startswith("tracking_norm")]
    distances = verification.distances if verification else {}
    misses = [each for name, each in distances.items() if name.startswith("tracking_norm")]
    measure = sum(each.measure for each in misses)
    return Report(
        cost=result.cost,
        final_norm=final.controlled if final and answer.model.has_switches else result.final_norm,
        simulated_final_norm=final.controlled if final else None,
        free_final_norm=final.free
        if final and verification and not verification.ran_away
        else None,
        final_rms=final.controlled / verification.volume**0.5 if final and verification else None,
        final_max=verification.final_max if verification else None,
        tracking_norm=hypot(*tracked) if tracked else None,
        tracking_rms=hypot(*(m.controlled for m in misses)) / measure**0.5 if misses else None,
        tracking_max=max((each.largest for each in misses), default=None),
        horizon=answer.model.horizon,
        misfit=result.norms.get("misfit"),
        residual=result.residual,
        weighted_state_norm=result.weighted_state_norm,
        epsilon=None if result.final_norm is None else epsilon,
        regularisation=epsilon if "misfit" in result.norms else None,
        order=max(orders, default=None) if "misfit" in result.norms else None,
        noise=noise_of(answer.model.outputs[0]),
        error_bound=None if answer.model.nonlinear else error,
        error_estimate=error if answer.model.nonlinear else None,
        tolerance=tolerance,
        converged=converged if trusted and not attempt.out_of_reach else False,
        **figures_of(scheme),
        dofs=result.dofs,
        iterations=result.iterations,
        seconds={},
        warnings=[],
        peak_control=max(sizes, default=None) if largest or not answer.model.field else None,
        energy=verification.energy if verification and sizes else None,
        heaters=heaters or None,
    )


def known_heater(answer: DiscreteSolution, name: str, energy: float | None) -> HeaterFigures:
    size = size_of(answer.model.domain, answer.model.all_heaters[name].supports)
    return {
        "cost": None,
        "peak": heater_peak(answer, name),
        "energy": energy,
        "price": None,
        **size,
    }


def with_energies(report: Report, answer: DiscreteSolution, energies: dict[str, float]) -> Report:
    """Those of known heaters, and of heaters that drive a term, come from the last simulation."""
    heaters, total = dict(report.heaters or {}), report.energy
    for name, heater in answer.model.all_heaters.items():
        if heater.curve is not None or heater.drive is not None:
            before = heaters.get(name) or known_heater(answer, name, None)
            heaters[name] = before | {"energy": energies.get(name)}
            total = (total or 0.0) + energies.get(name, 0.0) - (before["energy"] or 0.0)
    return replace(report, heaters=heaters or None, energy=total)


def figures_of(scheme: Scheme) -> dict[str, Any]:
    return {
        "formulation": scheme.formulation.name,
        "degree": scheme.reported_degree,
        "cells": [len(nodes) - 1 for nodes in scheme.grid] or None,
        "steps": len(scheme.times) - 1,
        "grid": [nodes.tolist() for nodes in scheme.grid] or None,
        "times": scheme.times.tolist(),
        "simplices": len(scheme.simplices.cells) if scheme.simplices else None,
        "r": scheme.r,
        "stabilisation": scheme.formulation.stabilisation,
        "solver": scheme.solver,
    }
