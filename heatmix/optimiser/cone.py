"""Small convex programs, by Clarabel's interior-point method."""

from collections.abc import Sequence
from typing import NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from heatmix.arrays import Array, SparseArray
from heatmix.runtime.ranks import broadcast

ZERO, NOT_NEGATIVE, BALL = clarabel.ZeroConeT, clarabel.NonnegativeConeT, clarabel.SecondOrderConeT

# A bound that is further off than this stalls the interior-point method, so it is brought nearer.
_FAR = 1e6


class InCone(NamedTuple):
    """b − A x lies in a cone. In `BALL`, its first entry bounds the norm of the others."""

    cone: type
    a: Array | SparseArray
    """It may leave out the last columns, which are zero then."""
    b: Array


def minimise(
    p: SparseArray, q: Array, constraints: Sequence[InCone]
) -> tuple[Array, list[Array]] | None:
    """The x with the least ½xᵀPx + qᵀx, and each constraint's multipliers, if there is one."""
    blocks = [sparse.coo_array(each.a) for each in constraints]
    for block in blocks:
        block.resize((block.shape[0], len(q)))
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    # The gap bounds the square of the error in x, so it has to be far below the tolerance.
    settings.tol_gap_abs, settings.tol_gap_rel, settings.tol_feas = 1e-11, 1e-10, 1e-9
    cones = [each.cone(len(each.b)) for each in constraints if len(each.b)]
    a, b = sparse.vstack(blocks, "csc"), np.concatenate([each.b for each in constraints])
    found = clarabel.DefaultSolver(sparse.triu(p, format="csc"), q, a, b, cones, settings).solve()
    ends = np.cumsum([len(each.b) for each in constraints])[:-1]
    is_solved = str(found.status) in ("Solved", "AlmostSolved")
    return broadcast((np.array(found.x), np.split(np.array(found.z), ends)) if is_solved else None)


def within(a: SparseArray, b: Array) -> InCone:
    """A x ≤ b for unknowns of about size 1, with rows of one size, less those that no x is in."""
    sizes = abs(a).max(axis=1).toarray().ravel()
    kept = sizes > 0
    rows = sparse.diags_array(1 / sizes[kept]) @ a[kept]
    return InCone(NOT_NEGATIVE, rows, np.minimum(b[kept] / sizes[kept], _FAR))
