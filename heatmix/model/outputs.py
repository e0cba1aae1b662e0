"""What is asked of the state. Each output O adds ‖Oy − w‖²/(2ε) to the objective."""

from dataclasses import dataclass

from heatmix.expressions.expression import Expression
from heatmix.model.inputs import Functions


@dataclass(frozen=True, eq=False)
class FinalState:
    """y(T), which should be near `target`."""

    target: Expression
    penalty: float | None = None
    """Its ε, unless that is the one which the solve is given or searches for."""

    @property
    def functions(self) -> Functions:
        return {"equation.target": (self.target,)}


type Output = FinalState
