"""Straight simplices, split exactly by planes across the axes."""

import numpy as np

from heatmix.arrays import Array, Indices

# A corner this near to a plane, as a share of its simplex, is on it.
_ON_PLANE = 1e-9


def split(corners: Array, planes: list[Array]) -> tuple[Indices, Array]:
    """Split simplices (simplex, corner, axis) until no plane across an axis cuts any part.

    Return the simplex that each part is of, rising, and the barycentric coordinates of the part's
    corners in it, shaped (part, corner, corner).
    """
    count, size, _ = corners.shape
    owners = np.arange(count)
    parts = np.tile(np.eye(size), (count, 1, 1))
    for axis, positions in enumerate(planes):
        x = corners[..., axis]
        done = []
        slack = _ON_PLANE * np.ptp(x, axis=1)
        positions = np.append(positions, np.inf)
        while len(owners):
            heights = np.einsum("pij,pj->pi", parts, x[owners])
            low, high = heights.min(axis=1), heights.max(axis=1)
            plane = positions[np.searchsorted(positions, low + slack[owners])]
            cut = plane < high - slack[owners]
            done.append((owners[~cut], parts[~cut]))
            # The plane crosses the edge from the lowest corner to the highest. Putting the crossing
            # in the place of either end gives two simplices, each with one such edge less.
            owners = owners[cut]
            parts = parts[cut]
            rows = np.arange(cut.sum())
            bottom, top = heights[cut].argmin(axis=1), heights[cut].argmax(axis=1)
            share = ((plane - low)[cut] / (high - low)[cut])[:, None]
            crossing = (1 - share) * parts[rows, bottom] + share * parts[rows, top]
            below, above = parts.copy(), parts.copy()
            below[rows, top] = above[rows, bottom] = crossing
            owners, parts = np.tile(owners, 2), np.concatenate([below, above])
        owners, parts = map(np.concatenate, zip(*done, (owners, parts), strict=True))
    order = np.argsort(owners, kind="stable")
    return owners[order], parts[order]
