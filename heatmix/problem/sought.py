"""The parameters among `measurements.find`, and whether readings can give them."""

from heatmix.errors import InputError
from heatmix.model.model import Model
from heatmix.model.outputs import Readings
from heatmix.problem.keys import SECTIONS, Keys
from heatmix.problem.parameters import names_in
from heatmix.problem.values import blaming


def sought_parameters(keys: Keys) -> list[str]:
    """If the start or a heater with no curve has the same name, that is meant."""
    others = {"initial", *(name for name, h in (keys.heaters or {}).items() if "curve" not in h)}
    words = keys.measurements["find"] if keys.measurements else ()
    return [word for word in words if word in (keys.parameters or {}) and word not in others]


def check_sought(model: Model, keys: Keys) -> None:
    if not (names := sought_parameters(keys)) or not (section := keys.measurements):
        return
    heaters, readings = (keys.heaters or {}).values(), model.outputs[0]
    walls = {n: w.get("where") for n, w in (keys.walls or {}).items() if not isinstance(w, str)}
    extents: dict[str, object] = {"domain.horizon": keys.horizon}
    extents["domain.box"] = keys.box if model.inputs else None
    extents |= {f"walls.{name}.where": where for name, where in walls.items()}
    used = [getattr(keys, key) for key in SECTIONS["equation"] if key != "target"]
    used += [heater.get(key) for heater in heaters for key in ("region", "shape", "curve")]
    used += [keys.walls, keys.box, keys.depth, section.get("sensors")]
    with blaming("measurements.find", section["find"]):
        for name in names:
            for key in (key for key, value in extents.items() if name in names_in(value)):
                raise InputError(
                    f"{name} is in {key}, which this fit has to keep as it is; "
                    "write a number there, or compare the misfits of a few values"
                )
            if name not in names_in(used):
                raise InputError(
                    f"no formula of the model uses the parameter {name}; write it in one, as in "
                    f'conductivity = "{name}", or take it out of find'
                )
        if not isinstance(readings, Readings):
            raise InputError("parameters are fitted to readings; give a table and its sensors")
        if readings.count < len(names):
            raise InputError(
                f"{len(names)} parameters need at least as many readings, and the table has "
                f"{readings.count} within the horizon; add readings, or seek fewer parameters"
            )
