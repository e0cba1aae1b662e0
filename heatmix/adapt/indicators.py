"""Where a solve is too coarse, for each formulation.

The indicators only steer the refinement. Whether it is enough is for the error bound to say.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from heatmix.adapt.tails import Tail, root_of_mass, squared_norm, tail_of, tails
from heatmix.arrays import Array
from heatmix.elements.field import Field, GridBasis, as_product
from heatmix.elements.points import Lattice
from heatmix.expressions.expression import Expression
from heatmix.expressions.sampling import evaluate, scattered
from heatmix.formulations.strong import Strong
from heatmix.model.hamiltonian import POWERS
from heatmix.model.inputs import FreeField, Heater, Input
from heatmix.model.model import Model
from heatmix.model.outputs import FinalState, Output, Readings
from heatmix.model.scales import typical
from heatmix.model.support import Support
from heatmix.solution.discrete import DiscreteSolution
from heatmix.spaces.quadrature.gauss import Gauss

# An error in φ counts so much less for each cell that lies between it and the control, down to a
# floor. A heater sees a mean of φ, which converges at twice its order.
_FADING, _FLOOR, _IN_A_MEAN = 0.03, 1e-8, 1e-4
# So much of a squared error of λ in some step is left of it at T.
_DAMPED = 1e-4
# In the stabilised III, the indicators of λ over those of ψ. With it the final state fell at
# about order 1 in the unknowns, for η from 0.01 to 0.9; without those of λ it stalled.
_SOURCE_SHARE = 10


type Tails = list[Tail]


def strong_indicators(answer: DiscreteSolution) -> tuple[list[Tail], list[Tail]]:
    """For I and III: the shares of r‖Pφ‖² and of ‖y − λ‖²/r, to which the error is proportional."""
    model, scheme, result, r = answer.model, answer.scheme, answer.result, answer.scheme.r or 1.0
    assert isinstance(scheme.formulation, Strong)
    scale = scheme.formulation.operator(model).scale
    state = as_product(result.multiplier)
    direct = [tail * r for tail in _residual_tails(model, as_product(result.adjoint), scale)]
    if scheme.formulation.stabilisation:
        # The residual of the state's equation is then a heat source that the control lacks.
        source = _residual_tails(model, state, scheme.formulation.state_factor(model))
        share = sum(t.error.sum() for t in direct) / (sum(t.error.sum() for t in source) or 1)
        direct = [a + b * (_SOURCE_SHARE * share) for a, b in zip(direct, source, strict=True)]
    return direct, [tail * (1 / r) for tail in tails(state)]


def _residual_tails(model: Model, field: Field, scale: Expression) -> list[Tail]:
    """The shares of ‖scale × Le‖², for the error e of a field on a box."""
    assert isinstance(field.space, GridBasis)
    time, points = field.time, scattered(model.domain.bounds, 16)
    rule = Gauss(time.nodes, time.degree + 1)
    scales = scale(list(points[:-1, :, None]), rule.points)
    squared_scale = np.broadcast_to(scales**2, (points.shape[1], len(rule.points))).mean(axis=0)
    *in_space, in_time = tails(field, root_of_mass(time, squared_scale))
    found = []
    for axis, (tail, basis) in enumerate(zip(in_space, field.space.axes, strict=True)):
        diffusion = evaluate(model.equation.diffusion[axis][axis], points).mean()
        found.append(tail * (diffusion**2 * (2 * basis.degree / basis.widths) ** 4))
    capacity = evaluate(model.equation.capacity, points).mean()
    by_step = squared_scale.reshape(time.cells, -1).mean(axis=1)
    return [*found, in_time * (by_step * (2 * capacity * time.degree / time.widths) ** 2)]


def weak_indicators(answer: DiscreteSolution) -> tuple[Tails, Tails]:
    """For II: the shares of the squared gap, and those of λ in time, which feed it only in part."""
    model, lam = answer.model, as_product(answer.result.multiplier)
    state = _in_units(answer, tails(lam, cell_weights=_influence(answer)))
    parts = [part for given in model.inputs for part in _of_input(answer, given)]
    parts += [_of_output(answer, output, state) for output in model.outputs]
    direct = [sum(on_axis[1:], on_axis[0]) for on_axis in zip(*parts, strict=True)]
    indirect = [tail * 0.0 for tail in state[:-1]]
    share = _DAMPED if isinstance(model.outputs[0], FinalState) else 0.0
    return direct, [*indirect, state[-1] * (share / answer.epsilon / model.horizon)]


def _in_units(answer: DiscreteSolution, found: Tails) -> Tails:
    """On a mesh the tails are sums over the unknowns, which share the body's volume."""
    share = answer.model.domain.volume / answer.result.adjoint.coefficients[0].size
    return found if answer.scheme.mesh is None else [tail * share for tail in found]


def _of_input(answer: DiscreteSolution, given: Input) -> Iterator[Tails]:
    model, phi = answer.model, as_product(answer.result.adjoint)
    time, cell_weights = phi.time, _influence(answer, given.supports)
    if not given.supports:  # the initial state, which is Cφ(0)
        *in_space, in_time = tails(phi, time.table(time.nodes[:1]), cell_weights)
        in_time = in_time * ((np.arange(time.cells) == 0) / time.widths)
        squared = typical(model, model.equation.capacity) ** 2
        yield _in_units(answer, [tail * squared for tail in (*in_space, in_time)])
        return
    weight = model.weight.profile(Gauss(time.nodes, time.degree + 1).points)
    # An unresolved step disturbs its neighbours, even if the weight silences the step itself.
    by_step = weight.reshape(time.cells, -1).mean(axis=1) + 1e-5 * weight.max()
    *in_space, in_time = tails(phi, root := root_of_mass(time, weight), cell_weights)
    found = [*in_space, in_time * by_step]
    if isinstance(given, FreeField) and not given.supports[0].on_wall:
        yield _in_units(answer, found)
        return
    # What the others see of φ is about as wrong, relatively, as φ is near them.
    scale = answer.result.cost**2 / squared_norm(phi, root, cell_weights)
    if isinstance(given, Heater):
        scale *= 0 if isinstance(model.outputs[0], Readings) else _IN_A_MEAN
        signal = answer.result.curves[given.name]
        if model.switches(given):  # as if its heat were linear, up to its upper bound
            signal = given.upper ** (POWERS - 1.0) @ signal
        curve = tail_of(time, signal[:, None])
        values = answer.heater(given.name, Gauss(time.nodes, 4 * time.degree).points)
        clipped = np.ptp(values.reshape(time.cells, -1), axis=1) == 0
        by_step = by_step * np.where(clipped, _IN_A_MEAN, 1) / given.price
        by_step = by_step * (2 * time.degree / time.widths) ** (2 * given.order)
        yield [*(tail * 0.0 for tail in in_space), curve * by_step]
    yield [tail * scale for tail in found]


def _of_output(answer: DiscreteSolution, output: Output, state: Tails) -> Tails:
    model, lam = answer.model, as_product(answer.result.multiplier)
    epsilon = output.penalty or answer.epsilon
    if isinstance(output, FinalState):
        *in_space, in_time = tails(lam, lam.time.table(lam.time.nodes[-1:]), _influence(answer))
        return [*(tail * (1 / epsilon) for tail in in_space), in_time * 0.0]
    if not isinstance(output, Readings):
        found = tails(lam, cell_weights=_influence(answer, [output.support]))
        return [tail * (1 / epsilon) for tail in _in_units(answer, found)]
    counts = np.histogram(output.instants, lam.time.nodes)[0] * len(output.names)
    late = Gauss(lam.time.nodes, lam.time.degree + 1).points >= output.times[0]
    *in_space, _ = tails(lam, root_of_mass(lam.time, late + 1e-8), _influence(answer))
    density = 1 / (epsilon * model.domain.volume)
    return [
        *(tail * (density * output.count / model.horizon) for tail in in_space),
        state[-1] * (density * counts / lam.time.widths),
    ]


def _influence(answer: DiscreteSolution, supports: Sequence[Support] = ()) -> list[Array]:
    """For each cell of each axis of a box, how much an error in it counts: on supports, if any."""
    grid, model = answer.scheme.grid, answer.model
    if not grid:
        return []
    points = Lattice([Gauss(nodes, 2).points for nodes in grid])
    times, met = np.linspace(0, model.horizon, 17), [np.zeros(len(x) - 1, bool) for x in grid]
    for support in supports:
        inside = (points.evaluate(support.indicator, times) != 0).any(axis=0)
        inside = np.broadcast_to(inside, points.shape)
        for axis, cells in enumerate(met):
            if axis == support.normal:
                cells[-1 if support.position > grid[axis][0] else 0] = True
            else:
                cells |= np.moveaxis(inside, axis, 0).reshape(len(cells), -1).any(axis=1)
    weights = []
    for cells in met:
        index = np.arange(len(cells))
        distances = np.abs(index[:, None] - index[cells | ~cells.any()]).min(axis=1)
        weights.append(np.maximum(_FADING ** distances.astype(float), _FLOOR))
    weights[0] *= model.domain.measure.at((grid[0][1:] + grid[0][:-1]) / 2)
    return weights
