"""Make one mesh of a reader's blocks: the body from the cells, and its walls from the facets."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from heatmix.arrays import Array, Indices
from heatmix.errors import InputError
from heatmix.meshes.blocks import SAVE_WHOLE, SUPPORTED, Block, Contents, Label
from heatmix.meshes.mesh import CORNERS, Group, Mesh, describe_groups, describe_point
from heatmix.meshes.numbering import is_supported
from heatmix.meshes.topology import MISSING_NODE, identify

# A mesh is flat if it is thinner than this share of its size: ten roundings in single precision.
_NOISE = 1e-6


def mesh_from_blocks(name: str, contents: Contents) -> Mesh:
    """The cells of highest dimension, each once, with the nodes and the axes that they use."""
    blocks = [block for block in contents.blocks if len(block.nodes)]
    dimension = max((block.dimension for block in blocks), default=0)
    if not dimension:
        raise InputError("it has no cells; mesh the geometry before saving it")
    if any(b.nodes.min() < 0 or b.nodes.max() >= len(contents.points) for b in blocks):
        raise InputError(MISSING_NODE)
    body = [block for block in blocks if block.dimension == dimension]
    members = _members(body)
    group_list = describe_groups([Group(*label, rows) for label, rows in members.items()])
    shape = _one_shape(body, contents.numbering, group_list)

    cells = np.concatenate([block.nodes for block in body])
    kept, renumbered = _distinct_cells(cells[:, : CORNERS[shape]])
    groups = tuple(Group(*label, np.unique(renumbered[rows])) for label, rows in members.items())
    used, cells = np.unique(cells[kept], return_inverse=True)
    numbers = np.full(len(contents.points), -1)  # each of the file's nodes in the mesh, or -1
    numbers[used] = np.arange(len(used))
    points = _flattened(contents.points[used], shape, dimension, group_list)
    facets = [block for block in blocks if block.dimension == dimension - 1]
    warnings = contents.warnings or _stray_facets(name, facets, numbers, contents.points)
    mesh = Mesh(
        name,
        shape,
        points,
        cells.reshape(len(kept), -1),
        contents.numbering,
        groups,
        warnings=warnings,
        why_no_groups=contents.why_no_groups,
    )
    outer, inner = _facet_groups(mesh, facets, numbers)
    taken = {(group.name or "").casefold() for group in (*outer, *inner)}
    for label, nodes in contents.node_sets.items():
        rows = np.flatnonzero(np.isin(mesh.boundary_nodes, numbers[nodes]).all(axis=1))
        if len(rows) and str(label[0]).casefold() not in taken:
            outer.append(Group(*label, rows))
    return replace(mesh, facet_groups=tuple(outer), interior_facet_groups=tuple(inner))


def _distinct_cells(corners: Indices) -> tuple[Indices, Indices]:
    """The rows to keep, and each row's place among those.

    A cell is often listed once for each of its groups, and not always in the same direction.
    """
    same = identify(corners)
    _, first = np.unique(same, return_index=True)
    kept = np.sort(first)
    return kept, np.searchsorted(kept, first)[same]


def _facet_groups(
    mesh: Mesh, blocks: Sequence[Block], numbers: Indices
) -> tuple[list[Group], list[Group]]:
    """The groups that lie on the boundary, and the others. `numbers` renumbers the nodes."""
    blocks = [
        b for b in blocks if b.groups and CORNERS.get(b.shape, 1) == mesh.maps.facets.shape[1]
    ]
    if not blocks:
        return [], []
    boundary = mesh.boundary_nodes
    listed = numbers[np.concatenate([block.nodes[:, : boundary.shape[1]] for block in blocks])]
    same = identify(np.concatenate([boundary, listed]))
    row_of = np.full(len(same), -1)
    row_of[same[: len(boundary)]] = np.arange(len(boundary))
    rows = row_of[same[len(boundary) :]]
    in_body = listed.min(axis=1) >= 0
    outer: list[Group] = []
    inner: list[Group] = []
    for label, members in _members(blocks).items():
        if len(found := rows[members[in_body[members]]]):
            groups = inner if found.min() < 0 else outer
            groups.append(Group(*label, np.unique(found[found >= 0])))
    return outer, inner


def _members(blocks: Sequence[Block]) -> dict[Label, Indices]:
    """The rows of each group, counted through all the blocks."""
    members = defaultdict(list)
    start = 0
    for block in blocks:
        for label, rows in block.groups.items():
            if len(rows):
                members[label].append(start + np.asarray(rows, np.intp))
        start += len(block.nodes)
    labels = sorted(members, key=lambda label: (label[1] is None, label[1] or 0))
    return {label: np.concatenate(members[label]) for label in labels}


def _one_shape(body: Sequence[Block], numbering: str, group_list: str) -> str:
    kinds = sorted({(block.shape, block.nodes.shape[1]) for block in body})
    found = " and ".join(f"{shape} ({nodes} nodes)" for shape, nodes in kinds)
    if len(kinds) > 1:
        raise InputError(f"it has mixed cell types, {found}; mesh it with one type; {group_list}")
    if not is_supported(numbering, *kinds[0]):
        raise InputError(f"its cell type is {found}; {SUPPORTED}; {group_list}")
    return kinds[0][0]


def _flattened(points: Array, shape: str, dimension: int, group_list: str) -> Array:
    """Drop the axes that a mesh of this dimension does not have."""
    if not (np.abs(points) <= 1e50).all():
        raise InputError(
            "some of its coordinates are NaN, infinite or over 1e50; write the mesh again"
        )
    if points.shape[1] < dimension:
        raise InputError(f"its nodes have too few coordinates for a {shape}; write the mesh again")
    extent = np.ptp(points, axis=0)
    varies = extent > _NOISE * extent.max()
    if not varies[dimension:].any():
        return np.ascontiguousarray(points[:, :dimension], dtype=float)
    required = "along the x axis" if dimension == 1 else "in the xy plane"
    spread = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    if (spread[dimension:] > _NOISE * spread[0]).any():
        kind = "Surface" if dimension == 1 else "Volume"
        raise InputError(
            f"its cells are {shape}s that do not lie {required}; if they bound the body, mesh the "
            f"{kind.lower()} and put it in a Physical {kind}; {group_list}"
        )
    axes = "".join(axis for axis, spanned in zip("xyz", varies, strict=False) if spanned)
    if dimension == 1:
        found = f"along the {axes} axis" if len(axes) == 1 else "along a slanted line"
    else:
        found = f"in the {axes} plane" if len(axes) == 2 else "in a tilted plane"
    raise InputError(f"it lies {found}, and has to lie {required}; turn it (in Gmsh, with Rotate)")


def _stray_facets(
    name: str, facets: Sequence[Block], numbers: Indices, points: Array
) -> tuple[str, ...]:
    """Warn of a named wall with no cell on it, which shows that a part was left out."""
    for block in facets:
        for label, rows in block.groups.items():
            nodes = block.nodes[rows]
            if (stray := nodes[numbers[nodes] < 0]).size:
                return (
                    f"{name} may hold only a part of the body: its group {Group(*label, rows)} has "
                    f"facets that lie on no cell, as at {describe_point(points[stray[0]])}. "
                    + SAVE_WHOLE,
                )
    return ()
