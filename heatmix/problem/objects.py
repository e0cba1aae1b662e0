"""Tell DOLFINx's objects among a user's values, without importing it, and copy them."""

import sys
from operator import attrgetter
from typing import TYPE_CHECKING, cast

from heatmix.elements.mesh_function import copy_function
from heatmix.errors import InputError

if TYPE_CHECKING:
    from dolfinx import fem


def is_dolfinx(value: object, name: str) -> bool:
    """Whether it is of a class such as "fem.Function". Whoever has one has imported DOLFINx."""
    library = sys.modules.get("dolfinx")
    return library is not None and isinstance(value, attrgetter(name)(library))


def copied(value: object) -> object:
    """The value with numbers for each `fem.Constant` in it, and a copy of each `fem.Function`."""
    if isinstance(value, dict):
        return {key: copied(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [copied(item) for item in value]
    if is_dolfinx(value, "fem.Constant"):
        return cast("fem.Constant", value).value.tolist()
    if is_dolfinx(value, "fem.Function"):
        return copy_function(cast("fem.Function", value))
    if hasattr(value, "ufl_shape"):
        raise InputError(
            "a UFL expression is not taken; interpolate it into a fem.Function, with "
            "f.interpolate(fem.Expression(expression, V.element.interpolation_points))"
        )
    return value
