"""The general evolution's adjoint is its transpose, and its steps have Radau's order."""

import numpy as np
import pytest
from equations import lump, rod, stokes
from pytest import approx  # noqa: PT013
from scipy import sparse

import heatmix
from heatmix.optimiser.interfaces import Loads
from heatmix.runtime.factorisation import serial_factorisation
from heatmix.solvers.general.evolution import GeneralEvolution, Slabs, radau
from heatmix.systems.assembly import Assembler
from heatmix.systems.gauge import Gauge

SYSTEMS = {
    "singular mass": lambda: stokes(4),
    "not symmetric": lambda: rod(more=lambda y, w: 3 * y.dx(0) * w),
    "changing": lambda: lump(square=-1, b=2),
}


def linearised(keys, stages, draw=np.zeros):
    assembler = Assembler(heatmix.System(**keys))
    about = (
        draw((len(stages.times), n)) for n in map(len, (assembler.start, assembler.first_control))
    )
    return GeneralEvolution(Slabs(assembler, Gauge(assembler).free), stages, *about), assembler


@pytest.mark.slow
@pytest.mark.parametrize("most_for_superlu", [3e9, -1], ids=["SuperLU", "MUMPS"])
@pytest.mark.parametrize("name", SYSTEMS)
def test_adjoint_is_the_transpose(name, most_for_superlu, monkeypatch):
    monkeypatch.setattr("heatmix.runtime.factorisation._MOST_FOR_SUPERLU", most_for_superlu)
    draw, stages = np.random.default_rng(1).standard_normal, radau(np.array([0, 0.1, 0.2, 0.5]), 3)
    evolution, assembler = linearised(SYSTEMS[name](), stages, draw)
    control, load = draw((9, len(assembler.first_control))), draw(evolution.shape)
    forward = np.vdot(load, evolution.state(Loads(evolution.control_load(control))))
    signal = evolution.control_signal(evolution.adjoint(load).values)
    assert abs(forward) > 1e-4
    assert np.vdot(stages.weights[:, None] * signal, control) == approx(forward, rel=1e-10)


@pytest.mark.parametrize("count", [2, 3])
def test_end_of_a_step_has_the_order_of_radau(count):
    def error(steps):
        evolution, _ = linearised(lump(a=-1, b=1), radau(np.linspace(0, 1, steps + 1), count))
        return abs(evolution.state(evolution.given)[-1, 0] - np.exp(-0.5))

    assert np.log2(error(8) / error(16)) == approx(2 * count - 1, abs=0.2)


def test_superlu_leaves_a_matrix_that_is_singular_to_rounding_to_mumps():
    nearly = np.array([[1 / 3, 1 / 7], [1 / 3 * 0.1, 1 / 7 * 0.1 + 2e-18]])
    assert serial_factorisation(sparse.csr_array(nearly)) is None
    assert serial_factorisation(sparse.csr_array(np.ones((2, 2)))) is None
    factors = serial_factorisation(sparse.csr_array([[0, 2.0], [4.0, 0]]))
    assert factors(np.array([[2.0, 4.0]]), transposed=True) == approx(np.array([[2, 0.5]]))
