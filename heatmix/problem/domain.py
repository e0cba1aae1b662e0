"""The section [domain]."""

from heatmix.expressions.sampling import Bounds
from heatmix.model.domain import BoxDomain, Domain, MeshDomain
from heatmix.problem import normalise
from heatmix.problem.sections import Shapers
from heatmix.problem.tables import is_si
from heatmix.problem.values import Keys

SHAPERS: Shapers = {"box": normalise.box, "mesh": normalise.mesh, "horizon": normalise.above_zero}


def translate(keys: Keys) -> Domain:
    time, mesh = (0.0, keys["horizon"]), keys["mesh"]
    if mesh is None:
        return BoxDomain(Bounds((*keys["box"], time)), is_si=is_si(keys))
    space = ((float(x.min()), float(x.max())) for x in mesh.points.T)
    return MeshDomain(Bounds((*space, time)), mesh, is_si(keys))
