"""Assemble UFL forms on the cylinder into distributed PETSc matrices.

On a tensor grid most cell matrices repeat. DOLFINx computes one of each kind, and they are then
scaled and added for all cells.
"""

from collections.abc import Sequence

import numpy as np
import ufl

from heatmix.arrays import Array, Indices
from heatmix.runtime.fenics import compile_form, dolfinx
from heatmix.runtime.libraries import WORLD, PETSc
from heatmix.runtime.memory import require_countable
from heatmix.solvers.paper.cylinder.mesh import Cylinder, DofMap

_BATCH = 1_000_000


def assemble_matrix(form: ufl.Form, cylinder: Cylinder, rows: DofMap, columns: DofMap) -> PETSc.Mat:
    """The matrix of a bilinear form, whose test function is of `rows`."""
    width = rows.neighbours(columns)
    inside = columns.local_size
    require_countable(width.sum(dtype=float), "entries of a matrix on one rank")
    room = [np.minimum(width, n).astype(PETSc.IntType) for n in (inside, columns.size - inside)]
    sizes = ((rows.local_size, rows.size), (inside, columns.size))
    matrix = PETSc.Mat().createAIJ(sizes, nnz=tuple(room) if len(width) else 0, comm=WORLD)
    terms = [_cell_matrices(integral, cylinder, rows, columns) for integral in form.integrals()]
    cells = np.flatnonzero(np.any([kind >= 0 for _, kind in terms], axis=0))
    size = max(1, _BATCH // (rows.dofs.shape[1] * columns.dofs.shape[1]))
    for start in range(0, len(cells), size):
        batch = cells[start : start + size]
        blocks = np.zeros((len(batch), rows.dofs.shape[1], columns.dofs.shape[1]))
        for matrices, kind in terms:
            present = kind[batch] >= 0
            blocks[slice(None) if present.all() else present] += matrices[kind[batch][present]]
        blocks *= rows.scales[batch, :, None]
        blocks *= columns.scales[batch, None, :]
        matrix.setValuesRCV(
            rows.numbers[batch], columns.numbers[batch], blocks.reshape(len(batch), -1), addv=True
        )
    matrix.assemble()
    return matrix


def _cell_matrices(
    integral: ufl.Integral, cylinder: Cylinder, rows: DofMap, columns: DofMap
) -> tuple[Array, Indices]:
    """The distinct cell matrices of one integral, and which is each cell's, or −1 if none is."""
    count = len(rows.dofs)
    if integral.integral_type() == "cell":
        entities = np.arange(count, dtype=np.int32)[:, None]
    else:
        entities = dict(integral.subdomain_data())[integral.subdomain_id()].reshape(-1, 2)
    first, kind = _kinds(cylinder, ufl.Form([integral]).coefficients(), entities[:, 0])
    chosen = entities[first]
    restricted = integral.reconstruct(subdomain_id=1, subdomain_data=[(1, chosen.ravel())])
    assembled = dolfinx.fem.assemble_matrix(compile_form(ufl.Form([restricted])))
    # The cells share no unknowns, so a row holds the entries of one cell, by rising column.
    starts = assembled.indptr[rows.dofs[chosen[:, 0]]]
    offsets = columns.dofs[chosen[:, 0]].argsort(axis=1).argsort(axis=1)
    which = np.full(count, -1)
    which[entities[:, 0]] = kind
    return assembled.data[starts[:, :, None] + offsets[:, None, :]], which


def _kinds(
    cylinder: Cylinder, coefficients: Sequence[dolfinx.fem.Function], cells: Indices
) -> tuple[Indices, Indices]:
    """Sort cells by their size and by the values of the coefficients in them, to twelve digits.

    Return the position of one cell of each kind, and the kind of each cell.
    """
    columns = [width[cells] for width in cylinder.widths]
    for function in coefficients:
        # Two sums with arbitrary weights stand for a cell's values.
        values = function.x.array[function.function_space.dofmap.list[cells]]
        columns.extend((values @ (2 + np.sin(np.outer(np.arange(values.shape[1]), [1, 2.3])))).T)
    kind = np.zeros(len(cells), np.intp)
    for column in columns:
        mantissa, exponent = np.frexp(1.1 * column)  # so that no round width is at a power of 2
        _, code = np.unique(np.ldexp(np.round(mantissa, 12), exponent), return_inverse=True)
        _, first, kind = np.unique(kind * len(cells) + code, return_index=True, return_inverse=True)
    return first, kind
