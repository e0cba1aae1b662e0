"""The control on a grid of the user's choice, for another simulator."""

from pathlib import Path
from typing import BinaryIO

import numpy as np

from heatmix.arrays import Array
from heatmix.decoding import PathLike
from heatmix.elements.nodes import within
from heatmix.errors import InputError
from heatmix.expressions.sampling import lattice
from heatmix.io.folder import suffix_among, write_whole
from heatmix.model.model import Model
from heatmix.problem.values import blaming, count, is_list, real
from heatmix.solution.discrete import DiscreteSolution

MAX_VALUES = 100_000_000  # 0.8 GB in memory, and about ten times that as text


def _coordinates(value: object, low: float, high: float) -> Array:
    if not is_list(value):
        return np.linspace(low, high, count(value, 1_000_000))
    points = np.array([real(item) for item in value])
    if not len(points) or not within(points, low, high).all():
        raise InputError(f"give coordinates from {low:g} to {high:g}")
    return points


def export_control(answer: DiscreteSolution, path: PathLike, points: object, times: object) -> None:
    model = answer.model
    suffix = suffix_among(path, ".csv", ".npz")
    with blaming("points", points):
        per_axis = list(points) if is_list(points) else [points] * model.dimension
        if model.dimension == 1 and len(per_axis) > 1:
            per_axis = [points]
        if len(per_axis) != model.dimension:
            raise InputError(
                f"give a count, or a count or coordinates for each of {model.dimension} axes"
            )
        given = zip(per_axis, model.domain.axes, strict=True)
        axes = [_coordinates(value, *model.domain.bounds[name]) for value, name in given]
    with blaming("export times", times):
        t = _coordinates(times, *model.domain.bounds["t"])
    shape = (len(t), *map(len, axes))
    if np.prod(shape, dtype=float) > MAX_VALUES:
        raise InputError(f"a grid of shape {shape} has over {MAX_VALUES:,} values; ask for fewer")
    fields = {"control": answer.control}
    # That is what a simulation and a reconstruction are after.
    if answer.plan or not model.inputs or model.outputs[0].figure == "misfit":
        fields["state"] = answer.state
    wall = _wall_points(model)
    x = np.vstack([lattice(axes).T, wall])
    on_grid = len(x) - len(wall)
    values = np.array([[field(x, time) for time in t] for field in fields.values()])

    def write_arrays(stream: BinaryIO) -> None:
        arrays = {"t": t, **dict(zip(model.domain.axes, axes, strict=True))}
        for name, each in zip(fields, values, strict=True):
            arrays[name] = each[:, :on_grid].reshape(shape)
            if len(wall):
                arrays |= {"wall_points": wall, f"wall_{name}": each[:, on_grid:]}
        np.savez(stream, allow_pickle=False, **arrays)

    def write_rows(stream: BinaryIO) -> None:
        stream.write((",".join([*model.domain.axes, "t", *fields]) + "\n").encode())
        for i, time in enumerate(t):
            rows = np.column_stack([x, np.full(len(x), time), *values[:, i]])
            np.savetxt(stream, rows, "%.17g", ",")

    def write(file: Path) -> None:
        with file.open("wb") as stream:
            (write_arrays if suffix == ".npz" else write_rows)(stream)

    write_whole(path, write)


def _wall_points(model: Model) -> Array:
    """The corners and centres of a mesh's controlled facets, which a grid would all but miss."""
    points = map(model.domain.facet_points, model.heated_supports)
    return np.unique(np.vstack([np.zeros((0, model.dimension)), *points]), axis=0)
