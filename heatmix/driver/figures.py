"""The figures of the report that follow from an answer and its check."""

from typing import Any

import numpy as np

from heatmix.adapt.attempt import Attempt
from heatmix.solution.peaks import field_peak, heater_peak


def figures(attempt: Attempt) -> dict[str, Any]:
    answer, result = attempt.answer, attempt.answer.result
    epsilon = answer.epsilon if np.isfinite(answer.epsilon) else None
    return {
        "cost": result.cost,
        "final_norm": result.final_norm,
        "tracking_norm": result.norms.get("tracking_norm"),
        "misfit": result.norms.get("misfit"),
        "residual": result.residual,
        "weighted_state_norm": result.weighted_state_norm,
        "epsilon": None if result.final_norm is None else epsilon,
        "regularisation": epsilon if "misfit" in result.norms else None,
        "dofs": result.dofs,
        "iterations": result.iterations,
        **_of_the_method(attempt),
        **_at_the_end(attempt),
        **_of_the_controls(attempt),
    }


def _of_the_method(attempt: Attempt) -> dict[str, Any]:
    scheme = attempt.answer.scheme
    return {
        "formulation": scheme.formulation.name,
        "degree": scheme.reported_degree,
        "cells": [len(nodes) - 1 for nodes in scheme.grid] or None,
        "steps": len(scheme.times) - 1,
        "grid": [nodes.tolist() for nodes in scheme.grid] or None,
        "times": scheme.times.tolist(),
        "simplices": scheme.simplices and len(scheme.simplices.cells),
        "r": scheme.r,
        "stabilisation": scheme.formulation.stabilisation,
        "solver": scheme.solver,
    }


def _at_the_end(attempt: Attempt) -> dict[str, float | None]:
    verification = attempt.verification
    if verification is None or (final := verification.distances.get("final_norm")) is None:
        return dict.fromkeys(("simulated_final_norm", "free_final_norm", "final_rms", "final_max"))
    return {
        "simulated_final_norm": final.controlled,
        "free_final_norm": final.free,
        "final_rms": final.controlled / verification.volume**0.5,
        "final_max": verification.final_max,
    }


def _of_the_controls(attempt: Attempt) -> dict[str, Any]:
    answer, verification = attempt.answer, attempt.verification
    energies, largest = (
        (verification.energies, verification.largest) if verification else ({}, None)
    )
    peaks = {name: heater_peak(answer, name) for name in answer.model.heaters}
    heaters = {
        name: {"cost": cost, "peak": peaks[name], "energy": energies.get(name)}
        for name, cost in answer.result.heater_costs.items()
    }
    sizes = [*peaks.values(), *([field_peak(answer, *largest[1:])] if largest else [])]
    known = largest or not answer.model.field
    return {
        "peak_control": max(sizes, default=None) if known else None,
        "energy": verification.energy if verification and sizes else None,
        "heaters": heaters or None,
    }
