"""Parameters beside curves or a start, which are eliminated by variable projection.

The parameters are fitted only to the part of the readings that no curve and no start can explain.
So the regularisation does not pull on them, and their standard errors allow for those unknowns.
"""

import numpy as np

from heatmix.adapt.refiner import Refiner
from heatmix.adapt.rounds import Rounds
from heatmix.arrays import Array
from heatmix.driver import prices
from heatmix.driver.inverse import dual_problem
from heatmix.driver.solution import Solution
from heatmix.driver.temperatures import with_steady_start
from heatmix.fitting.estimate import Estimate
from heatmix.fitting.misfit import Eliminated
from heatmix.model.outputs import Readings
from heatmix.model.scales import gramian_size
from heatmix.optimiser.dual import Dual
from heatmix.optimiser.spectrum import Spectrum
from heatmix.problem.problem import Problem, model_of, varied
from heatmix.runtime.ranks import broadcast
from heatmix.solution.noise import NoiseBands
from heatmix.solvers.product.inputs import Curve

# As shares of the largest eigenvalue: the faintest mode that is eliminated, the least ε, and an ε
# whose answer is near enough to linearise about.
_FAINT, _LEAST, _SMOOTH = 1e-8, 1e-6, 1e-4
_MOST_MODES = 400
_TOLERANCE = 1e-3


def eliminated(problem: Problem) -> Eliminated:
    """One unchecked solve is enough, since its own error lies among the modes."""
    keys = {**(problem.measurements or {}), "regularisation": None}
    problem = varied(with_steady_start(problem)[0], measurements={"noise": "auto", **keys})
    problem = prices.balanced(problem)[0]
    model, refiner = model_of(problem), Refiner(problem, checked=True, petsc=None, reused=False)
    scheme, readings = refiner.scheme(problem, size := gramian_size(model)), model.outputs[0]
    about = refiner.answer(problem, _SMOOTH * size, _TOLERANCE) if model.nonlinear else None
    dual, data = dual_problem(refiner.rounds, model, scheme, about)
    # With more modes than a sensor has readings, a curve could meet two sensors that disagree, by
    # swinging between their times.
    assert isinstance(readings, Readings)
    times = min(int(np.isfinite(readings.values).sum(axis=0).max()), _MOST_MODES)
    epsilon, rows = 0.0, []
    for each in dual.inputs:
        spectrum = Spectrum(Dual(dual.evolution, [each], dual.outputs), data)
        most = times if isinstance(each, Curve) else _MOST_MODES
        found = spectrum.extend()
        while found.least > _FAINT * found.eigenvalues[0] and len(spectrum) < 1.2 * most + 10:
            found = spectrum.extend()
        modes, beyond = spectrum.modes(most)
        epsilon = max(epsilon, _LEAST * found.eigenvalues[0], 30 * beyond)
        rows.append(modes)
    _, sizes, modes = broadcast(np.linalg.svd(np.vstack(rows), full_matrices=False))
    return Eliminated(refiner.answer(problem, epsilon, _TOLERANCE), modes[sizes**2 > _FAINT])


def widened_bands(solution: Solution, estimate: Estimate) -> NoiseBands | None:
    """The curves' bands, with what the errors of the parameters add. The two are independent."""
    bands, answer, unknowns = solution.noise_bands, solution._answer, estimate.at.misfit.unknowns
    if bands is None or estimate.noise is None or not estimate.is_seen.all():
        return None
    heaters = answer.model.heaters
    order = max(heater.order for heater in heaters.values())

    def curves(values: Array) -> Array:
        model = model_of(with_steady_start(unknowns.problem(values))[0])
        model = model.with_costs(order, {name: heater.price for name, heater in heaters.items()})
        found = Rounds({}).solve(model, answer.epsilon, answer.scheme, _TOLERANCE / 100)
        return np.array([found.heater(name, bands.times) for name in heaters])

    own, (low, high) = curves(values := estimate.values), unknowns.limits
    squares = np.square([bands.widths[name] for name in heaters])
    for change in 2 * estimate.noise * estimate.root.T:
        share = min(1, 0.1 / np.abs(change / np.maximum(np.abs(values), unknowns.sizes / 10)).max())
        if ((values + share * change < low) | (values + share * change > high)).any():
            share = -share
        squares += ((curves(np.clip(values + share * change, low, high)) - own) / share) ** 2
    return NoiseBands(bands.times, dict(zip(heaters, np.sqrt(squares), strict=True)))
