"""The steps in time of a system: the first from its data, and finer ones from its check.

Steps are halved and never cut otherwise, so that many have one length and share their factors.
"""

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.nodes import divided, merged, no_wider_than
from heatmix.elements.stages import cardinal
from heatmix.errors import InputError
from heatmix.runtime.ranks import allreduce, broadcast
from heatmix.solvers.general.gauss_newton import SystemAnswer
from heatmix.systems.assembly import Assembler
from heatmix.systems.signals import in_forms, set_by_update
from heatmix.systems.stages import StageValues
from heatmix.systems.system import System
from heatmix.verify.system_check import SystemCheck

_FIRST_STEPS = 4


def require_steps(system: System, check: bool) -> None:
    if not check and system.steps is None:
        raise InputError("check=False needs steps, since the check steers their refinement")


def too_few_steps(system: System) -> str:
    return f"{system.steps} steps are too few for this system; give more, or leave them out"


def first_steps(assembler: Assembler, stages: int) -> tuple[Array, Array]:
    """Nodes that are finer where the data are brief, and those of them at which the data jump."""
    system, horizon = assembler.system, assembler.system.horizon
    data = [in_forms(system), *([set_by_update(assembler)] if system.update else [])]
    jumps = np.concatenate([system.breakpoints or (), *(each.jumps for each in data)])
    nodes = merged(np.linspace(0, horizon, (system.steps or 1) + 1), jumps)
    if system.steps is None:
        nodes = no_wider_than(nodes, horizon / _FIRST_STEPS)
    for signals in data:
        while (unresolved := broadcast(signals.unresolved(nodes, stages))).any():
            nodes = divided(nodes, np.where(unresolved, 2, 1))
    return broadcast((nodes, jumps))


def finer_steps(answer: SystemAnswer, check: SystemCheck, excess: float) -> Array:
    """Halve the steps with the most error, until the rest are good enough.

    `excess` is the factor by which the error has to fall.
    """
    stages = answer.state.stages
    # The error at T is made on the way, by about the product of the jumps of the state and the
    # adjoint state at the start of each step.
    made = np.sqrt(_squared_jumps(answer.state) * _squared_jumps(answer.adjoint))
    shares = check.shares + check.at_end * made / (made.sum() or 1)
    allowed = shares.sum() / (2 * excess) ** 2 / len(shares)
    # A halving is expected to gain a little less than the order of the polynomials.
    gain = 4.0 ** (len(stages.points) - 0.5)
    halvings = np.ceil(np.log(shares / allowed + 1e-300) / np.log(gain))
    # A step whose error is far below the largest may owe it to the others.
    halvings = np.where(shares > shares.max() / gain**2, halvings.clip(0, 2), 0)
    return broadcast(divided(stages.nodes, 2 ** halvings.astype(int)))


def _squared_jumps(function: StageValues) -> Array:
    """For each step, the larger of those at its two ends."""
    stages = function.stages
    by_step = function.values.reshape(len(stages.nodes) - 1, len(stages.points), -1)
    starts, ends = np.moveaxis(cardinal(stages.points, np.array([0.0, 1.0])) @ by_step, 1, 0)
    jumps = np.pad(allreduce(((starts[1:] - ends[:-1]) ** 2).sum(axis=1)), 1)
    return np.maximum(jumps[:-1], jumps[1:])
