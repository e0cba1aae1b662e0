"""How far to follow each Gauss-Newton step.

Those steps leave out the residual's curvature, so full ones can swing to and fro for ever. Long
steps are shortened by Aitken's rule, and short ones are mixed by Anderson's.
"""

import numpy as np

from heatmix.arrays import Array
from heatmix.runtime.libraries import MPI, WORLD
from heatmix.runtime.ranks import allreduce, broadcast

# Anderson's mixing remembers so many steps, once they change the unknowns by less than this.
_MEMORY, _NEAR = 6, 0.3
_SHORTEST = 0.1

type StateAndControl = tuple[Array, Array]
"""The state and the control at the stages."""


class Mixing:
    def __init__(self, differential: Array) -> None:
        """Only the unknowns in this mask are measured, since a pressure has units of its own."""
        self._differential, self._length = differential, 1.0
        self._past: list[tuple[StateAndControl, StateAndControl, Array]] = []
        self.change = 1.0
        """The relative size of the last full step."""

    def step(self, old: StateAndControl, new: StateAndControl) -> StateAndControl:
        """The next point to linearise about, if the linearisation about `old` led to `new`."""
        before, after = (each[0][:, self._differential] for each in (old, new))
        extent = max(_range(before), _range(after)) or 1.0
        size = max(_norm(old[1]), _norm(new[1])) or 1.0
        furthest = WORLD.allreduce(np.abs(after - before).max(initial=0), MPI.MAX)
        self.change = broadcast(max(furthest / extent, _norm(new[1] - old[1]) / size))
        scale = extent * allreduce(before.size) ** 0.5
        defect = np.append((after - before) / scale, (new[1] - old[1]) / size)
        if self.change >= _NEAR and self._past:
            last = self._past[-1][2]
            aitken = allreduce(last @ (last - defect)) / (_norm(last - defect) ** 2 or 1)
            length = self._length * aitken if aitken > 0 else 2 * self._length
            self._length, self._past = broadcast(float(np.clip(length, _SHORTEST, 1))), []
        self._past = [*self._past[1 - _MEMORY :], (old, new, defect)]
        state, control = self._mixed()
        # No unknown moves by over half of the range that the state had.
        room, wanted = _range(before) / 2, self._length * furthest
        damping = room / wanted if 0 < room < wanted else 1.0
        return old[0] + damping * (state - old[0]), old[1] + damping * (control - old[1])

    def _mixed(self) -> list[Array]:
        """The mean of the remembered steps' ends, with the shares that leave the least defect."""
        defects = np.array([defect for *_, defect in self._past])
        gram = allreduce(defects @ defects.T)
        shift = 1e-10 * gram[-1, -1] + 1e-300
        shares = np.linalg.solve(gram + shift * np.eye(len(gram)), np.full(len(gram), shift))
        shares = broadcast(shares / shares.sum())
        length, past = self._length, self._past
        ends = ([old[i] + length * (new[i] - old[i]) for old, new, _ in past] for i in (0, 1))
        return [np.tensordot(shares, each, 1) for each in ends]

    def retreat(self, reached: StateAndControl) -> StateAndControl:
        """Half of the last step, which led to where the residual is not defined."""
        self._past = self._past[-1:]
        state, control = self._past[0][0]
        return (reached[0] + state) / 2, (reached[1] + control) / 2


def _norm(values: Array) -> float:
    return float(np.sqrt(allreduce(np.vdot(values, values))))


def _range(values: Array) -> float:
    """A state that is the same everywhere counts as having 2% of its size."""
    high = WORLD.allreduce(values.max(initial=-np.inf), MPI.MAX)
    low = WORLD.allreduce(values.min(initial=np.inf), MPI.MIN)
    return float(max(high - low, 0.02 * max(high, -low)))
