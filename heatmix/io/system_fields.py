"""A system's state and control for ParaView and for pictures.

Each part of a mixed function is copied into discontinuous Lagrange elements of the highest degree
among all parts. That loses nothing, and it is what VTK can hold.
"""

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation
from scipy.spatial import Delaunay

from heatmix.arrays import Array
from heatmix.runtime.fenics import dolfinx
from heatmix.runtime.libraries import WORLD
from heatmix.runtime.messages import counted
from heatmix.runtime.ranks import allgather
from heatmix.systems.assembly import is_one_part

# isort: split
import basix.ufl

type FunctionsAt = Callable[[float], Mapping[str, dolfinx.fem.Function]]

_ARROWS = 15  # along an axis


def _parts(name: str, function: dolfinx.fem.Function) -> Iterator[tuple[str, dolfinx.fem.Function]]:
    """Its scalars, and its vectors if they are vectors in space."""
    space = function.function_space
    if is_one_part(space):
        yield name, function
    else:
        for i in range(space.num_sub_spaces):
            yield from _parts(f"{name}_{i}", function.sub(i).collapse())


class Fields:
    def __init__(self, functions_at: FunctionsAt) -> None:
        self._functions_at, parts = functions_at, self._split(functions_at(0.0))
        self.mesh = mesh = parts[0][1].function_space.mesh
        elements = [mesh.ufl_domain().ufl_coordinate_element()]
        elements += [part.ufl_element() for _, part in parts]
        degree = max(element.embedded_superdegree or 0 for element in elements)
        self.copies = []
        for name, part in parts:
            element = basix.ufl.element(
                "DG",
                mesh.basix_cell(),
                degree,
                basix.LagrangeVariant.equispaced,
                shape=part.ufl_shape,
            )
            space = dolfinx.fem.functionspace(mesh, element)
            self.copies.append(dolfinx.fem.Function(space, name=name))

    @staticmethod
    def _split(
        functions: Mapping[str, dolfinx.fem.Function],
    ) -> list[tuple[str, dolfinx.fem.Function]]:
        return [part for named in functions.items() for part in _parts(*named)]

    def move_to(self, t: float) -> None:
        for copy, (_, part) in zip(self.copies, self._split(self._functions_at(t)), strict=True):
            copy.interpolate(part)

    def write(self, path: Path, times: Array) -> None:
        with dolfinx.io.VTKFile(WORLD, path, "w") as file:
            for t in counted(times, len(times), "writing the fields"):
                self.move_to(t)
                file.write_function(self.copies, t)

    def gathered(self, times: Array) -> tuple[Array, dict[str, Array]]:
        """Points (cell, node, axis), and each part's values (time, cell, node, component)."""
        space = self.copies[0].function_space
        nodes = space.dofmap.list[: self.mesh.topology.index_map(self.mesh.topology.dim).size_local]
        values: dict[str, list[Array]] = {copy.name: [] for copy in self.copies}
        for t in times:
            self.move_to(t)
            for copy in self.copies:
                by_node = copy.x.array.reshape(-1, copy.function_space.dofmap.bs)
                values[copy.name].append(allgather(by_node[nodes]))
        points = allgather(space.tabulate_dof_coordinates()[nodes])
        return points, {name: np.array(each) for name, each in values.items()}


def draw(figure: Figure, fields: Fields, times: Array, histories: Mapping[str, Array]) -> None:
    """Each part over space and time in 1D, or at four times in 2D, above the norms against time."""
    shape = fields.mesh.topology.dim, fields.mesh.geometry.dim
    rows = {(1, 1): 1, (2, 2): len(fields.copies)}.get(shape, 0)
    figure.set_size_inches(11, 2.5 * (rows + 1))
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=(rows or 0.01, 1)).flat
    for axes, (label, values) in zip(
        bottom.subplots(1, len(histories), squeeze=False).flat, histories.items(), strict=True
    ):
        axes.plot(times, values)
        axes.set(xlabel="t", ylabel=label, xlim=times[[0, -1]], ylim=(0, None))
    if shape == (1, 1):
        points, parts = fields.gathered(times)
        cells, nodes = np.argsort(points[:, :, 0].mean(axis=1))[:, None], np.argsort(points[..., 0])
        order = cells, nodes[cells[:, 0]]
        row = top.subplots(1, len(parts), squeeze=False)[0]
        for axes, (name, values) in zip(row, parts.items(), strict=True):
            x, values = points[*order, 0].ravel(), values[:, *order].reshape(len(times), -1)
            image = axes.pcolormesh(x, times, values, shading="gouraud", **_colours(values))
            axes.set(xlabel="x", ylabel="t", title=name)
            top.colorbar(image)
    elif shape == (2, 2):
        shown = times[-1] * np.array([0, 1 / 3, 2 / 3, 1])
        points, parts = fields.gathered(shown)
        reference = fields.copies[0].function_space.element.interpolation_points
        first = points.shape[1] * np.arange(len(points))[:, None, None]
        triangles = (first + Delaunay(reference).simplices).reshape(-1, 3)
        grid = top.subplots(rows, 4, squeeze=False)
        for row, (name, values) in zip(grid, parts.items(), strict=True):
            values = values.reshape(len(shown), -1, values.shape[-1])
            _snapshots(row, points.reshape(-1, 3)[:, :2], triangles, values)
            for axes, t in zip(row, shown, strict=True):
                axes.set(title=f"{name} at t = {t:.3g}", aspect="equal")


def _snapshots(row: list[Axes], points: Array, triangles: Array, values: Array) -> None:
    """A scalar, or a vector's length and its arrows. `values` is (time, point, component)."""
    is_vector = values.shape[-1] > 1
    shades = np.linalg.norm(values, axis=-1) if is_vector else values[..., 0]
    mesh = Triangulation(points[:, 0], points[:, 1], triangles)
    extent = np.ptp(points, axis=0).max()
    squares = np.floor((points - points.min(axis=0)) / extent * _ARROWS * (1 - 1e-9))
    _, chosen = np.unique(squares, axis=0, return_index=True)
    for axes, shade, vectors in zip(row, shades, values, strict=True):
        image = axes.tripcolor(mesh, shade, shading="gouraud", **_colours(shades))
        axes.margins(0)
        if is_vector and (arrows := chosen[shade[chosen] > shades.max() / 50]).size:
            scale = shades.max() * _ARROWS / extent / 1.5
            axes.quiver(*points[arrows].T, *vectors[arrows].T, scale=scale, scale_units="xy")
    row[0].figure.colorbar(image, ax=row)


def _colours(values: Array) -> dict[str, Any]:
    """One scale for all times, which is white at zero if the values take both signs."""
    low, high = values.min(), values.max()
    if min(-low, high) > 0.02 * (high - low) or high <= 0.02 * -low:
        return {
            "cmap": "RdBu_r",
            "vmin": -max(-low, high),
            "vmax": max(-low, high),
            "rasterized": True,
        }
    return {"cmap": "Oranges", "vmin": low, "vmax": high, "rasterized": True}
