"""How the temperature that is shown runs beside a limit."""

from dataclasses import dataclass

import numpy as np

from heatmix.arrays import Array
from heatmix.elements.nodes import divided
from heatmix.elements.places import Places
from heatmix.model.limits import Inequality, Limit
from heatmix.solution.discrete import DiscreteSolution
from heatmix.solution.report import LimitFigures
from heatmix.solution.temperatures import early

_TIMES_AT_ONCE = 32


@dataclass(frozen=True)
class Course:
    """One side of a limit: at each time, the place that is nearest to it or furthest beyond."""

    side: Inequality
    times: Array
    values: Array
    excess: Array
    x: Array

    @property
    def bounds(self) -> Array:
        return np.asarray(self.values - self.side.sign * self.excess)

    def figures(self) -> LimitFigures:
        i = self.excess.argmax()
        return LimitFigures(
            worst=float(self.values[i]),
            limit=float(self.bounds[i]),
            excess=float(self.excess[i]),
            time=float(f"{self.times[i]:.12g}"),
            position=self.x[i].tolist(),
        )


def courses(answer: DiscreteSolution, limit: Limit) -> list[Course]:
    """In a simulation, or in that of a control. They start once the start's layer has settled."""
    assert (shown := answer.temperatures) is not None
    scheme, field = shown.scheme, shown.field
    parts = max(scheme.degrees[:-1]) + 1
    places = Places(answer.model.domain, limit, field.space, scheme.mesh or scheme.grid, parts)
    times = divided(field.time.nodes, 3)[1:]
    times = early(times[times >= min(shown.figures["settling_time"], times[-1])])
    found: dict[Inequality, list[Array]] = {side: [] for side in limit.sides}
    for some in np.array_split(times, len(times) // _TIMES_AT_ONCE + 1):
        values = places.values(field.space, field.at_times(some))
        for side, rows in found.items():
            excess = side.sign * values - side.ceiling(places.x, some)
            worst = np.arange(len(some)), excess.argmax(axis=1)
            rows.append(np.column_stack([values[worst], excess[worst], places.x[worst[1]]]))
    tables = {side: np.vstack(rows) for side, rows in found.items()}
    return [Course(side, times, t[:, 0], t[:, 1], t[:, 2:]) for side, t in tables.items()]
