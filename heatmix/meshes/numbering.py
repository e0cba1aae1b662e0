"""The orders in which files list the nodes of a cell."""

from heatmix.arrays import Indices

# For each of Basix's nodes, its place in the file's cell. DOLFINx has the same tables, but a mesh
# is checked without loading it.
_GMSH = {
    ("interval", 2): "0 1",
    ("interval", 3): "0 1 2",
    ("interval", 4): "0 1 2 3",
    ("triangle", 3): "0 1 2",
    ("triangle", 6): "0 1 2 4 5 3",
    ("triangle", 10): "0 1 2 5 6 8 7 3 4 9",
    ("quadrilateral", 4): "0 1 3 2",
    ("quadrilateral", 9): "0 1 3 2 4 7 5 6 8",
    ("quadrilateral", 16): "0 1 3 2 4 5 11 10 6 7 9 8 12 13 15 14",
    ("tetrahedron", 4): "0 1 2 3",
    ("tetrahedron", 10): "0 1 2 3 8 9 5 7 6 4",
    ("tetrahedron", 20): "0 1 2 3 13 12 15 14 6 7 11 10 9 8 4 5 19 18 17 16",
    ("hexahedron", 8): "0 1 3 2 4 5 7 6",
    ("hexahedron", 27): "0 1 3 2 4 5 7 6 8 9 10 11 12 13 15 14 16 17 18 19 20 21 22 23 24 25 26",
}
_VTK = _GMSH | {
    ("quadrilateral", 16): "0 1 3 2 4 5 10 11 6 7 8 9 12 13 14 15",
    ("tetrahedron", 10): "0 1 2 3 9 8 5 7 6 4",
    ("tetrahedron", 20): "0 1 2 3 14 15 12 13 6 7 10 11 9 8 4 5 17 18 16 19",
    ("hexahedron", 27): "0 1 3 2 4 5 7 6 8 11 16 9 17 10 19 18 12 15 13 14 24 22 20 21 23 25 26",
}
_PLACES = {"gmsh": _GMSH, "vtk": _VTK}


def is_supported(numbering: str, shape: str, nodes: int) -> bool:
    return (shape, nodes) in _PLACES["vtk" if numbering == "basix" else numbering]


def in_basix_order(cells: Indices, shape: str, numbering: str) -> Indices:
    if numbering == "basix":
        return cells
    return cells[:, [int(place) for place in _PLACES[numbering][shape, cells.shape[1]].split()]]
