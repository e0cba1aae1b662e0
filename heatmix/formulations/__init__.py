"""The paper's formulations, one to a file."""

from heatmix.formulations.formulation import Formulation
from heatmix.formulations.null import NullControl
from heatmix.formulations.penalised import Penalised
from heatmix.formulations.weak import Weak

__all__ = ["FORMULATIONS", "NULL_CONTROL", "PENALISED", "WEAK", "Formulation"]

PENALISED, WEAK, NULL_CONTROL = Penalised(), Weak(), NullControl()
FORMULATIONS: dict[str, Formulation] = {f.name: f for f in (PENALISED, WEAK, NULL_CONTROL)}
