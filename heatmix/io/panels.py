"""Draw one field in colours on one pair of axes, and write a user's names in any script."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.image import NonUniformImage
from matplotlib.text import Text
from matplotlib.tri import Triangulation

from heatmix.arrays import Array, Indices

LABELS = {"state": "state $y$", "control": "control $v$"}
INPUT_COLOUR = "#1b7837"  # of where an input acts
OUTPUT_COLOUR = "#542788"  # of where the state is tracked or measured
LABEL_BOX = {"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 1}
# A field whose least size is over this share of its largest does not come near zero.
_CLEAR_OF_ZERO = 1e-3
# One that varies by less than this share of its size shows only the errors of the solve.
_UNIFORM = 1e-6


def literal(text: str) -> str:
    """A user's name, which Matplotlib would read as mathematics between dollar signs."""
    return text.replace("$", r"\$")


def make_legible(figure: Figure) -> None:
    """For each letter that the default font lacks, use another font, or write its code point."""
    for text in figure.findobj(Text):
        own = font_manager.get_font(font_manager.findfont(text.get_fontproperties()))
        lacking = {c for c in text.get_text() if c != "\n" and not own.get_char_index(ord(c))}
        if families := {letter: _family_with(letter) for letter in sorted(lacking)}:
            text.set_fontfamily([*text.get_fontfamily(), *filter(None, families.values())])
            codes = {ord(c): f"[U+{ord(c):04X}]" for c, family in families.items() if not family}
            text.set_text(text.get_text().translate(codes))


@cache
def _family_with(letter: str) -> str | None:
    for font in sorted(font_manager.fontManager.ttflist, key=lambda font: font.name):
        is_regular = font.style == "normal" and font.weight in (400, "normal")
        is_boxes = "LastResort" in font.name.replace(" ", "")  # it has a box for every letter
        if not is_regular or is_boxes or not Path(font.fname).exists():
            continue
        if font_manager.get_font(font.fname).get_char_index(ord(letter)):
            return font.name
    return None


def scale(values: Sequence[Array]) -> ScalarMappable:
    """Colours for all the values: about zero, or if they keep clear of it, over their range."""
    low, high = min(float(v.min()) for v in values), max(float(v.max()) for v in values)
    limit = max(-low, high) or 1.0
    if max(low, -high) > _CLEAR_OF_ZERO * limit and high - low > _UNIFORM * limit:
        return ScalarMappable(Normalize(low, high), "YlOrRd")
    return ScalarMappable(Normalize(-limit, limit), "RdBu_r")


def draw_map(axes: Axes, x: Array, y: Array, values: Array, label: str) -> None:
    """Values shaped (y, x) on a lattice, with their colour bar."""
    colours = scale([values])
    image = NonUniformImage(axes, interpolation="bilinear", cmap=colours.cmap, norm=colours.norm)
    image.set_data(x, y, values)
    axes.add_image(image).set_in_layout(False)
    axes.axis((x[0], x[-1], y[0], y[-1]))
    axes.figure.colorbar(image, ax=axes, label=label)


@dataclass(frozen=True)
class PlaneView:
    """Triangles in a plane, with the fields at their corners. Later ones cover earlier ones."""

    axis_names: str
    caption: str
    points: Array
    triangles: Indices
    fields: dict[str, Array]
    outlines: list[tuple[str, Array]]
    """Each is a colour, and a field that is 1 inside and 0 outside."""

    @cached_property
    def _mesh(self) -> Triangulation:
        return Triangulation(self.points[:, 0], self.points[:, 1], self.triangles)

    @cached_property
    def _body(self) -> Array:
        return self._outline(np.ones(len(self.triangles), bool))

    def draw(self, axes: Axes, field: str, colours: ScalarMappable) -> ScalarMappable:
        mesh = self._mesh
        axes.set(xlabel=f"${self.axis_names[0]}$", ylabel=f"${self.axis_names[1]}$", aspect="equal")
        axes.margins(0)
        image = axes.tripcolor(mesh, self.fields[field], shading="gouraud")
        image.set(cmap=colours.cmap, norm=colours.norm)
        image.set(rasterized=True, in_layout=False)  # the layout would measure each triangle
        axes.plot(*self._body, color="0.3", linewidth=0.6)
        for colour, region in self.outlines:
            if np.ptp(region[self.triangles], axis=1).any():
                axes.tricontour(mesh, region, [0.5], colors=colour, linewidths=1.2)
            elif np.ptp(region):  # it is made of whole cells, each with points of its own
                outline = self._outline(region[self.triangles[:, 0]] > 0.5)
                axes.plot(*outline, color=colour, linewidth=1.2)
        return image

    def _outline(self, chosen: Array) -> Array:
        """The edges that only one of the chosen triangles has, as one line broken by NaN."""
        from scipy.spatial import KDTree

        ends = np.sort(self.triangles[chosen][:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2))
        keys = ends[:, 0] * len(self.points) + ends[:, 1]
        _, first, counts = np.unique(keys, return_index=True, return_counts=True)
        # Of the rest, those between two cells of a mesh have a twin with points of its own.
        edges = self.points[ends[first[counts == 1]]]
        middles = edges.mean(axis=1)
        distance = KDTree(middles).query(middles, k=2)[0][:, 1]
        edges = edges[distance > 2e-6 * np.ptp(self.points)]
        return np.concatenate([edges, np.full((len(edges), 1, 2), np.nan)], axis=1).reshape(-1, 2).T
