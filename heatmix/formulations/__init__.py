"""The paper's formulations, one to a file."""

from heatmix.formulations.formulation import Formulation
from heatmix.formulations.null import NullControl
from heatmix.formulations.penalised import Penalised
from heatmix.formulations.primal import Primal
from heatmix.formulations.stabilised import Stabilised
from heatmix.formulations.weak import Weak

__all__ = ["FORMULATIONS", "NULL_CONTROL", "PENALISED", "WEAK", "Formulation", "asked_for"]

PENALISED, WEAK, NULL_CONTROL = Penalised(), Weak(), NullControl()
FORMULATIONS: dict[str, Formulation] = {
    f.name: f for f in (PENALISED, WEAK, NULL_CONTROL, Primal())
}


def asked_for(name: str | None, stabilisation: float | None) -> Formulation | None:
    """The formulation that the keys of these names select, if they select one."""
    return Stabilised(stabilisation) if stabilisation else FORMULATIONS.get(name or "")
