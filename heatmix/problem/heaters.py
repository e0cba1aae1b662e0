"""The sections [heaters.NAME]."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

from heatmix.errors import InputError
from heatmix.expressions.expression import ONE
from heatmix.model.domain import Domain
from heatmix.model.inputs import Heater
from heatmix.model.model import Model
from heatmix.problem import inputs as shared
from heatmix.problem import normalise
from heatmix.problem.sections import Section, Shapers, own_names, require_one, shaped
from heatmix.problem.soundness import check_finite_on, vanishes_on
from heatmix.problem.translate import Translator
from heatmix.problem.values import Keys, bad, blaming
from heatmix.problem.walls import Layout

_PLACES = {"region": "[[0.2, 0.5]]", "boundary": '["x_max"]'}
_EXAMPLE = '[heaters.burner] and then boundary = ["x_max"]'


def shapers(domain: Domain) -> Shapers:
    return {"heaters": partial(_heaters, domain)}


def _heaters(domain: Domain, value: Any) -> Section | None:
    keys = {**shared.shapers(domain), "shape": normalise.function, "price": normalise.above_zero}
    heaters = {}
    for name, entry in own_names(value, _EXAMPLE).items():
        if not isinstance(entry, Mapping):
            raise bad(f"heaters.{name}", entry, f"each heater has a section, as in {_EXAMPLE}")
        heaters[name] = shaped(f"heaters.{name}", entry, keys, _EXAMPLE)
        require_one(f"heaters.{name}", heaters[name], _PLACES)
    return Section(heaters) or None


def inputs(keys: Keys, reader: Translator, layout: Layout) -> Iterator[Heater]:
    for name, entry in (keys["heaters"] or {}).items():
        key = f"heaters.{name}"
        supports = shared.supports(key, entry, reader, layout)
        if supports[0].moves:
            reason = "a heater stands still, so it cannot depend on t; control.region may move"
            raise bad(f"{key}.region", entry["region"], reason)
        shape = reader.function(f"{key}.shape", entry["shape"], False) if "shape" in entry else ONE
        yield Heater(name, supports, shape, entry.get("price", 1.0), *shared.limits(key, entry))


def check(model: Model, keys: Keys) -> None:
    if model.heaters and model.weight.log.variables - {"t"}:
        reason = (
            "a heater is one curve, so the weight beside it cannot depend on space; give a formula "
            "in t alone, and make a heater dearer by its price"
        )
        raise bad("weight", keys["weight"], reason)
    for name, heater in model.heaters.items():
        shared.check(f"heaters.{name}", entry := keys["heaters"][name], heater, model)
        if "shape" in entry:
            with blaming(f"heaters.{name}.shape", entry["shape"]):
                check_finite_on(heater.shape, heater.supports, model.domain)
                if vanishes_on(heater.shape, heater.supports, model.domain):
                    raise InputError("it is zero wherever the heater is; change it, or remove it")
