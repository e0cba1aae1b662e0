"""What a reconstruction gives beside its solution: the bands of noise, and the L-curve."""

import warnings

import numpy as np

from heatmix.adapt.attempt import Attempt
from heatmix.adapt.rounds import Rounds
from heatmix.arrays import Array
from heatmix.elements.nodes import divided
from heatmix.errors import HeatmixWarning, SolverError, TooLargeError
from heatmix.formulations.scheme import Scheme
from heatmix.model.inputs import is_bounded
from heatmix.model.model import Model
from heatmix.model.outputs import Readings
from heatmix.optimiser.dual import Dual, DualData
from heatmix.optimiser.spectrum import Spectrum
from heatmix.runtime.messages import progress
from heatmix.solution.discrete import DiscreteSolution
from heatmix.solution.noise import NoiseBands
from heatmix.solvers.product.noise import deviations
from heatmix.solvers.product.system import ProductSystem
from heatmix.solvers.system import Request

# The L-curve's regularisations over the solution's. Its grid would not resolve far smaller ones.
_FACTORS = np.logspace(4, -2, 13)
_FEWER = [0, 2, 4, 6, 7, 8, 9, 10]
_TOLERANCE = 1e-2  # which is finer than a picture shows


def dual_problem(
    rounds: Rounds, model: Model, scheme: Scheme, about: DiscreteSolution | None = None
) -> tuple[Dual, DualData]:
    """All that a reconstruction's choices and bands know of the body.

    A nonlinear one is linearised `about` an answer, or else about a first guess.
    """
    system = rounds.system(model, scheme)
    assert isinstance(system, ProductSystem)
    if model.nonlinear and about:
        from heatmix.solvers.general.nonlinear_system import NonlinearSystem

        assert isinstance(system, NonlinearSystem)
        request = Request(about.epsilon, None, (about.result.multiplier, 1.0), about.heater)
        system.linearise(model, system.first_guess(model, request))
    data = system.data(model, 1.0)
    return system.dual, data


def noise_bands(rounds: Rounds, attempt: Attempt) -> NoiseBands | None:
    """For heaters that were fitted to a stated noise. They take the regularisation as fixed."""
    answer, readings = attempt.answer, attempt.answer.model.outputs[0]
    noise = readings.noise if isinstance(readings, Readings) else None
    if not noise or not answer.model.heaters or attempt.out_of_reach or np.isinf(answer.epsilon):
        return None
    time = answer.scheme.adjoint_bases[-1]
    # A curve may jump where a step ends, so it is sampled on both sides.
    times = np.union1d(divided(time.nodes, 2 * time.degree), time.nodes * (1 - 1e-11))
    try:
        with rounds.timed("solve"):
            dual, data = dual_problem(rounds, answer.model, answer.scheme, answer)
            found = deviations(dual, data, answer.epsilon, times)
    except (SolverError, TooLargeError) as error:
        warnings.warn(f"the bands of noise are left out: {error}", HeatmixWarning, stacklevel=1)
        return None
    return NoiseBands(times, {name: 2 * noise * each for name, each in found.items()})


def l_curve(answer: DiscreteSolution) -> tuple[Array, Array, Array]:
    """From the Gramian's modes for readings with no bounds, and else by fewer solves."""
    rounds, rows, model = Rounds({}), [], answer.model
    epsilons = answer.epsilon * _FACTORS if np.isfinite(answer.epsilon) else np.zeros(0)
    if isinstance(model.outputs[0], Readings) and not any(map(is_bounded, model.inputs)):
        spectrum = Spectrum(*dual_problem(rounds, model, answer.scheme, answer))
        before = np.zeros((2, 1))
        while not np.allclose(
            now := spectrum.follow_the_data(epsilons[::-1]), before, _TOLERANCE, 0
        ):
            before = now
        return epsilons[::-1], now[0], now[1]
    for epsilon in epsilons[_FEWER] if len(epsilons) else ():
        try:
            result = rounds.solve(answer.model, epsilon, answer.scheme, _TOLERANCE).result
        except SolverError as error:
            progress(f"the L-curve ends at a regularisation of {epsilon:.3g}: {error}")
            break
        rows.append((epsilon, result.norm(answer.model.outputs[0]), result.cost))
    regularisations, misfits, costs = np.reshape(rows[::-1], (-1, 3)).T
    return regularisations, misfits, costs
