"""The box around the space-time cylinder."""

from dataclasses import dataclass

from heatmix.expressions.expression import SPACE

FACES = tuple(f"{name}_{end}" for name in SPACE for end in ("min", "max"))


@dataclass(frozen=True)
class Bounds:
    """The smallest box around the space-time cylinder: (low, high) for each axis, time last."""

    limits: tuple[tuple[float, float], ...]

    @property
    def names(self) -> str:
        return SPACE[: len(self.limits) - 1] + "t"

    def __getitem__(self, name: str) -> tuple[float, float]:
        return self.limits[self.names.index(name)]

    def length(self, name: str) -> float:
        return self[name][1] - self[name][0]
