"""The names of a problem's units, for reports and pictures."""

from dataclasses import dataclass

from heatmix.model.domain import Domain


@dataclass(frozen=True)
class Units:
    """Each has a space in front, and is empty unless the problem states its units."""

    temperature: str = ""
    length: str = ""
    time: str = ""
    heat: str = ""


def units_of(domain: Domain) -> Units:
    if not domain.states_units:
        return Units()
    temperature = {"C": " °C", "K": " K", None: " °C"}[domain.temperature_unit]
    # A slab is solved for a square metre of its faces, and a long cylinder for a metre of it.
    per = {"cartesian": "/m²", "cylindrical": "/m"}.get(domain.coordinates, "")
    heat = " J" + (per if domain.dimension == 1 else "")
    return Units(temperature, f" {domain.length_unit or 'm'}", " s", heat)
