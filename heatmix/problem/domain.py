"""The section [domain]: the body, with its coordinates and its units."""

from collections.abc import Mapping

from heatmix.expressions.sampling import Bounds
from heatmix.meshes.mesh import Mesh
from heatmix.model.coordinates import METRES, OFF_AXIS
from heatmix.model.domain import BoxDomain, Domain, MeshDomain
from heatmix.problem.keys import Keys, bad_key

# From air to water in J/(m³ K), and from aerogel to diamond in W/(m K).
REAL_CAPACITIES, REAL_CONDUCTIVITIES = (5e2, 1e7), (5e-3, 2.5e3)


def build_domain(keys: Keys) -> Domain:
    assert keys.horizon is not None
    mesh = keys.mesh if isinstance(keys.mesh, Mesh) else None
    extent = [(float(x.min()), float(x.max())) for x in mesh.points.T] if mesh else keys.box
    assert extent is not None
    domain = (MeshDomain if mesh else BoxDomain)(
        Bounds((*((low, high) for low, high in extent), (0.0, keys.horizon))),
        mesh,
        keys.coordinates,
        keys.length_unit,
        keys.temperature_unit,
        keys.depth * METRES[keys.length_unit or "m"] if keys.depth else 1.0,
        _is_within(keys.capacity, *REAL_CAPACITIES)
        and _is_within(keys.conductivity, *REAL_CONDUCTIVITIES),
    )
    if domain.is_round:
        _check_round(domain, keys)
    if keys.depth and (domain.is_round or domain.dimension != 2):
        kind = domain.coordinates if domain.is_round else f"{domain.dimension}D"
        raise bad_key(keys, "depth", f"only a flat 2D body has one, and this is {kind}; remove it")
    return domain


def _check_round(domain: Domain, keys: Keys) -> None:
    is_ball = domain.coordinates == "spherical"
    if domain.dimension > (1 if is_ball else 2):
        axes = "one axis, the radius" if is_ball else "the radius, and at most the height, as axes"
        reason = f"such a body has {axes}, and this one has {domain.dimension} axes"
        raise bad_key(keys, "coordinates", f"{reason}; give only its section, or remove the key")
    low, high = domain.bounds["x"]
    if low < (-OFF_AXIS * high if domain.mesh else 0):
        reason = (
            f"the first axis is the radius, which cannot be negative, and it starts at {low:g}; "
            "give only the half of the section from the axis outwards"
        )
        raise bad_key(keys, "mesh" if domain.mesh else "box", reason)


def _is_within(material: object, low: float, high: float) -> bool:
    """Whether it is a number in this range, or one for each group."""
    if isinstance(material, Mapping):
        return all(_is_within(each, low, high) for each in material.values())
    return isinstance(material, float) and low <= material <= high
