"""Where an input acts or an output is seen."""

from dataclasses import dataclass

from heatmix.arrays import Indices
from heatmix.expressions.expression import ONE, Expression


@dataclass(frozen=True, eq=False)
class Support:
    """Where `indicator` is 1: in the body, on a face of a box, or on some facets of a mesh."""

    indicator: Expression = ONE
    normal: int | None = None
    """The axis across a face, which lies at `position` on it."""
    position: float = 0.0
    held: bool = False
    """Whether it is on a wall whose temperature is prescribed, so that an input adds to that."""
    facets: Indices | None = None
    """Rows of `boundary` in the user's mesh."""

    @property
    def on_wall(self) -> bool:
        return self.normal is not None or self.facets is not None

    @property
    def observed_axis(self) -> int | None:
        """On a held face, the axis along which B* differentiates φ."""
        return self.normal if self.held else None

    @property
    def moves(self) -> bool:
        return "t" in self.indicator.variables


BODY = Support()
