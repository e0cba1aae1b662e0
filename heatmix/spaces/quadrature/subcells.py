"""Divide the cells of a mesh until none is much wider than a narrow feature that it meets."""

import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.expressions.branches import branch_label
from heatmix.expressions.expression import Expression
from heatmix.expressions.features import COARSE_CELL
from heatmix.expressions.sampling import halved, lattice
from heatmix.meshes.mesh import Mesh
from heatmix.model.domain import Domain

# By dimension: their points take about a gigabyte.
_MOST_SUBCELLS = {1: 1_000_000, 2: 100_000, 3: 20_000}


def narrow_boxes(domain: Domain, function: Expression, t: float, slabs: bool = True) -> Array:
    """Boxes (box, axis, 2) in space: a function's features at a time, and its thin layers.

    A slab is a layer between two planes that cross the whole body. It needs no subcells, however
    thin it is, since every line through it crosses the planes.
    """
    interfaces = domain.interfaces(function)
    lengths = np.diff(domain.bounds.limits)[:-1, 0]
    edges = [np.sort([*domain.bounds[name], *interfaces.planes[name]]) for name in domain.axes]
    low, high = lattice([e[:-1] for e in edges]), lattice([e[1:] for e in edges])
    labels = np.broadcast_to(branch_label(function, list((low + high) / 2), t), low.shape[1:])
    labels = labels.reshape([len(e) - 1 for e in edges])
    widths = np.empty((len(edges), *labels.shape))
    for axis, e in enumerate(edges):
        # The length of the run of one branch that each box between the planes belongs to.
        line = np.moveaxis(labels, axis, -1)
        fresh = (np.diff(line, prepend=np.nan) != 0) | bool(interfaces.curved)
        run = np.cumsum(fresh) - 1
        total = np.bincount(run, np.broadcast_to(np.diff(e), line.shape).ravel())
        widths[axis] = np.moveaxis(total[run].reshape(line.shape), -1, axis)
    thin = (COARSE_CELL * lengths > widths.reshape(low.shape).T).any(axis=1)
    features = interfaces.features_during(np.array(t))[:, :-1]
    narrow = (np.diff(features)[..., 0] < 0.9 * COARSE_CELL * lengths).any(axis=1)
    layers = np.transpose([low, high])[thin]
    if not slabs and not interfaces.curved:
        spans = (layers == domain.bounds.limits[:-1]).all(axis=2)
        layers = layers[spans.sum(axis=1) < domain.dimension - 1]
    return np.concatenate([features[narrow], layers, broad_boxes(domain, function)])


def broad_boxes(domain: Domain, function: Expression) -> Array:
    """Boxes in space around details that are not narrow, and yet smaller than a cell."""
    interfaces = domain.interfaces(function)
    boxes = interfaces.broad[:, :-1]
    if interfaces.curved:
        marks = [interfaces.marks[name] for name in domain.axes]
        ends = [
            m[[0, -1]] if len(m) else b for m, b in zip(marks, domain.bounds.limits, strict=False)
        ]
        low, high = np.array(ends).T[..., None]
        halves = halved(low, high, np.array([[len(m) > 0] for m in marks]))[:2]
        boxes = np.concatenate([boxes, np.transpose(halves)])
    if not len(boxes):
        return boxes
    return np.unique(boxes[(2 * np.diff(boxes)[..., 0] < domain.widest_cell).any(axis=1)], axis=0)


def corners_of(mesh: Mesh, cells: Indices, low: Array, high: Array) -> Array:
    """The corners (part, corner, axis) of parts of cells, given as parts of the unit cube."""
    unit = lattice([np.array([0.0, 1.0])] * len(low))[:, None]
    cube = low[..., None] + (high - low)[..., None] * unit
    return mesh.maps.position_from_cube(cells[:, None], cube)


def meeting(mesh: Mesh, corners: Array, boxes: Array) -> tuple[Indices, Indices]:
    """The pairs (cell or part, box) that may overlap."""
    if not len(boxes):
        return np.zeros(0, np.intp), np.zeros(0, np.intp)
    hulls = _hulls(mesh, corners)
    whole = np.stack([boxes[..., 0].min(axis=0), boxes[..., 1].max(axis=0)], axis=-1)
    near = np.flatnonzero(_overlap(hulls, whole))
    chunks = np.array_split(near, 1 + len(near) * len(boxes) // 4_000_000)
    pairs = [(c, *np.nonzero(_overlap(hulls[c, None], boxes))) for c in chunks]
    return np.concatenate([c[i] for c, i, _ in pairs]), np.concatenate([j for *_, j in pairs])


def subcells(mesh: Mesh, cells: Indices, boxes: Array) -> tuple[Indices, Array, Array] | None:
    """Parts of the unit cube that tile each cell: its index, and their corners (axis, part).

    None if it takes too many.
    """
    d, owner = mesh.dimension, np.arange(len(cells))
    low, high = np.zeros((d, len(cells))), np.ones((d, len(cells)))
    part, box = meeting(mesh, mesh.maps.nodes[cells], boxes)
    done = []
    while len(part):
        active, index = np.unique(part, return_inverse=True)
        x = corners_of(mesh, cells[owner[active]], low[:, active], high[:, active])
        hulls = _hulls(mesh, x)[index]
        # A skew part is narrower than its hull, so twice the feature's width will do.
        wide = (np.diff(hulls) > 2 * np.diff(boxes[box]))[..., 0]
        wide &= _overlap(hulls, boxes[box])[:, None]
        offending = np.zeros((len(active), d), dtype=bool)
        np.logical_or.at(offending, index, wide)
        x = x.reshape(len(active), *(2,) * d, d)
        edges = [np.abs(np.diff(x, axis=a + 1)).reshape(len(x), -1, d).max(1) for a in range(d)]
        split = np.zeros(low.shape, dtype=bool)
        split[:, active] = ((edges > 0.6 * np.max(edges, axis=0)) & offending).any(axis=2)
        going = split.any(axis=0)
        done.append((owner[~going], low[:, ~going], high[:, ~going]))
        low, high, parent = halved(low[:, going], high[:, going], split[:, going])
        if len(parent) + sum(len(o) for o, *_ in done) > len(cells) + _MOST_SUBCELLS[d]:
            return None
        parent = np.flatnonzero(going)[parent]
        kept = wide.any(axis=1)
        owner, children = owner[parent], np.argsort(parent, kind="stable")
        first, last = (np.searchsorted(parent[children], part[kept], s) for s in ("left", "right"))
        count = last - first
        part = children[np.arange(count.sum()) + np.repeat(last - np.cumsum(count), count)]
        box = np.repeat(box[kept], count)
    owner, low, high = (np.hstack(a) for a in zip(*done, (owner, low, high), strict=True))
    return owner, low, high


def _hulls(mesh: Mesh, x: Array) -> Array:
    """The box around each set of points (set, point, axis), with room for a curved cell's bulge."""
    room = (0.1 if mesh.is_curved else -1e-9) * np.ptp(x, axis=1)
    return np.stack([x.min(axis=1) - room, x.max(axis=1) + room], axis=-1)


def _overlap(a: Array, b: Array) -> Array:
    return np.asarray(((a[..., 0] < b[..., 1]) & (b[..., 0] < a[..., 1])).all(axis=-1))
