"""The check's rules for cells that an interface cuts.

In general it takes Saye's height functions. In a block of a cell the interface is a graph over all
axes but the steepest. Lines along that axis are split where they cross it, and lines along the
others where it leaves through the block's faces. A block on which two such rules disagree is
halved. A straight simplex that only planes cut is `split` exactly instead.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.expressions.sampling import lattice
from heatmix.verify.gauss import unit_rule

type Labelling = Callable[[Indices, Array], Array]
"""Tells the smooth pieces apart, at cells and at points (axis, ...) of their unit cubes."""

# Probes keep this far from a block's faces, where a grid that follows an interface has it.
_INSET = 1e-7
# By dimension: the probes on a line. An edge has more, as a thin cap may enter between two.
_PROBES = {1: 19, 2: 23, 3: 5}
_EDGE_PROBES = _PROBES | {2: 89}
# How far two rules may differ on a block, as a share of its cell.
_AGREEMENT = 1e-9
# A crossing is found to so many binary digits of the distance between two probes.
_BITS = 36
# So many crossings are told apart between two probes: two layers' worth.
_MOST_CROSSINGS = 4


@dataclass(frozen=True)
class CellBlocks:
    """Cubes inside the unit cubes of cells."""

    cell: Indices
    low: Array
    """(axis, block)"""
    size: Array

    @classmethod
    def whole(cls, cells: Indices, dimension: int) -> "CellBlocks":
        return cls(cells, np.zeros((dimension, len(cells))), np.ones(len(cells)))

    def __len__(self) -> int:
        return len(self.cell)

    def __getitem__(self, chosen: Array) -> "CellBlocks":
        return CellBlocks(self.cell[chosen], self.low[:, chosen], self.size[chosen])

    def __add__(self, other: "CellBlocks") -> "CellBlocks":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return CellBlocks(*(np.concatenate(pair, axis=-1) for pair in pairs))

    def halved(self) -> "CellBlocks":
        low = self.points(*[np.array([0, 0.5])] * len(self.low))
        copies = 2 ** len(self.low)
        cells, sizes = np.repeat(self.cell, copies), np.repeat(self.size / 2, copies)
        return CellBlocks(cells, low.reshape(len(low), -1), sizes)

    def points(self, *lines: Array) -> Array:
        """A lattice in each block, shaped (axis, block, point)."""
        unit = lattice(lines)
        return np.asarray(self.low[:, :, None] + self.size[:, None] * unit[:, None])


@dataclass(frozen=True)
class CellNodes:
    """Quadrature points: the cell, the place (axis, point) in a reference cell, and the weight."""

    cell: Indices
    x: Array
    weight: Array

    def __getitem__(self, chosen: Array) -> "CellNodes":
        return CellNodes(self.cell[chosen], self.x[:, chosen], self.weight[chosen])

    @classmethod
    def joined(cls, parts: Sequence["CellNodes"]) -> "CellNodes":
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*(np.concatenate(column, axis=-1) for column in columns))


def is_cut(label: Labelling, blocks: CellBlocks) -> Array:
    return np.any([lines.any(axis=1) for lines in _crossings(label, blocks)], axis=0)


def _steepest(label: Labelling, blocks: CellBlocks) -> Indices:
    """The axis on most of whose lines the interface is a graph."""
    scores = [(n == 1).sum(axis=1) - (n > 1).sum(axis=1) for n in _crossings(label, blocks)]
    return np.asarray(np.argmax(scores, axis=0))


def _crossings(label: Labelling, blocks: CellBlocks) -> Iterator[Array]:
    """For each axis: how often the label changes on lines along it, shaped (block, line)."""
    d = len(blocks.low)

    def on(*lines: Array) -> Array:
        labels = label(blocks.cell[:, None], blocks.points(*lines))
        shape = len(blocks), *map(len, lines)
        return np.broadcast_to(labels, (len(blocks), prod(shape[1:]))).reshape(shape)

    inside = on(*[_line(_PROBES[d])] * d)
    edge = _line(_EDGE_PROBES[d])
    for axis in range(d):
        lattices = [inside]
        if len(edge) > _PROBES[d]:
            lattices.append(on(*(edge if a == axis else edge[[0, -1]] for a in range(d))))
        counts = ((np.diff(each, axis=axis + 1) != 0).sum(axis=axis + 1) for each in lattices)
        yield np.hstack([n.reshape(len(n), prod(n.shape[1:])) for n in counts])


def cut_rule(label: Labelling, blocks: CellBlocks, count: int, depth: int) -> CellNodes:
    """Points sorted by cell, `count` on each piece of a line, halving up to `depth` times."""
    d = len(blocks.low)
    parts = [CellNodes(blocks.cell[:0], blocks.low[:, :0], blocks.size[:0])]
    for level in range(depth + 1):
        if not len(blocks):
            break
        steepest = _steepest(label, blocks)
        nodes = _nested(label, blocks, steepest, count)
        settled = np.ones(len(blocks), bool)
        if level < depth and d > 1:
            fine, coarse = (
                np.bincount(n.cell, n.weight * np.sin(label(blocks.cell[n.cell], n.x)), len(blocks))
                for n in (nodes, _nested(label, blocks, steepest, count - 1))
            )
            settled = np.abs(fine - coarse) < _AGREEMENT
        nodes = nodes[settled[nodes.cell]]
        parts.append(CellNodes(blocks.cell[nodes.cell], nodes.x, nodes.weight))
        blocks = blocks[~settled].halved()
    nodes = CellNodes.joined(parts)
    return nodes[np.argsort(nodes.cell, kind="stable")]


def _line(probes: int) -> Array:
    return np.linspace(_INSET, 1 - _INSET, probes)


def _nested(label: Labelling, blocks: CellBlocks, steepest: Indices, count: int) -> CellNodes:
    """The rule of each block, whose number stands in the place of the cell."""
    d = len(blocks.low)
    points, weights = unit_rule(count)
    parts = []
    for inner in np.unique(steepest):
        block = np.flatnonzero(steepest == inner)
        x, weight = blocks.low[:, block], np.ones(len(block))
        order = [*(axis for axis in range(d) if axis != inner), inner]
        for i, axis in enumerate(order):
            feet = CellBlocks(blocks.cell[block], x, blocks.size[block])
            foot, start, end = _pieces(label, feet, axis, order[i + 1 :])
            widths = ((end - start) * feet.size[foot])[:, None]
            place = (x[axis, foot] + start * feet.size[foot])[:, None] + widths * points
            weight = np.ravel(weight[foot, None] * widths * weights)
            block, x = np.repeat(block[foot], count), np.repeat(x[:, foot], count, axis=1)
            x[axis] = place.ravel()
        parts.append(CellNodes(block, x, weight))
    return CellNodes.joined(parts)


def _pieces(
    label: Labelling, feet: CellBlocks, axis: int, inner: Sequence[int]
) -> tuple[Indices, Array, Array]:
    """Split the line from each foot wherever the label changes at a corner of the inner axes."""
    d = len(feet.low)
    line = _line((_EDGE_PROBES if inner else _PROBES)[d])
    corners = np.zeros((d, 2 ** len(inner)))
    corners[list(inner)] = np.array(list(itertools.product(line[[0, -1]], repeat=len(inner)))).T
    foot = np.repeat(np.arange(len(feet)), corners.shape[1])
    origin = feet.low[:, foot] + feet.size[foot] * np.tile(corners, len(feet))

    def at(which: Indices, s: Array) -> Array:
        x = np.array(np.broadcast_arrays(*origin[:, which], s)[:-1])
        x[axis] += feet.size[foot[which]] * s
        return np.broadcast_to(label(feet.cell[foot[which]], x), x.shape[1:])

    labels = at(np.arange(len(foot))[:, None], line)
    which, probe = np.nonzero(np.diff(labels) != 0)
    left, limit, last = line[probe], line[probe + 1], labels[which, probe + 1]
    owners, starts = [np.arange(len(feet))], [np.zeros(len(feet))]
    for _ in range(_MOST_CROSSINGS):
        if not len(which):
            break
        before, after = _first_change(at, which, left, limit)
        owners.append(foot[which])
        starts.append(before)
        more = at(which, after) != last
        which, left, limit, last = which[more], after[more], limit[more], last[more]
    owner, start = np.concatenate(owners), np.concatenate(starts)
    order = np.lexsort((start, owner))
    owner, start = owner[order], start[order]
    end = np.where(np.diff(owner, append=-1) == 0, np.roll(start, -1), 1.0)
    return owner[end > start], start[end > start], end[end > start]


def _first_change(at: Labelling, lines: Indices, left: Array, right: Array) -> tuple[Array, Array]:
    """Narrow each bracket to where the label first differs from that at its left end."""
    first = at(lines, left)[:, None]
    # A call of the label has a fixed cost, so few lines are searched at many points at once.
    parts = 2 if len(lines) > 500 else 16
    for _ in range(_BITS // int(np.log2(parts))):
        width = (right - left) / parts
        same = at(lines[:, None], left[:, None] + width[:, None] * np.arange(1, parts)) == first
        left = left + width * np.logical_and.accumulate(same, axis=1).sum(axis=1)
        right = left + width
    return left, right
