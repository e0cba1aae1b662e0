"""Write the meshes in this folder. It needs the gmsh package, which the tests do not."""

import os
from contextlib import contextmanager
from math import pi
from pathlib import Path

import gmsh

HERE = Path(__file__).parent
os.chdir(HERE)  # an Abaqus file records the path that it was written to
occ = gmsh.model.occ


@contextmanager
def model(name, size, order=1, formats=((4.1, 0),), partitions=0, extension="msh", **options):
    gmsh.initialize()
    yield
    settings = {"General.Terminal": 0, "Mesh.MeshSizeMax": size, "Mesh.MeshSizeMin": size}
    for key, value in (settings | {f"Mesh.{k}": v for k, v in options.items()}).items():
        gmsh.option.setNumber(key, value)
    gmsh.model.domain.mesh.generate(gmsh.model.getDimension())
    gmsh.model.domain.mesh.setOrder(order)
    if partitions:
        gmsh.model.domain.mesh.partition(partitions)
    for version, binary in formats:
        gmsh.option.setNumber("Mesh.MshFileVersion", version)
        gmsh.option.setNumber("Mesh.Binary", binary)
        suffix = f"-{version}{'-binary' * binary}" * (len(formats) > 1)
        gmsh.write(f"{name}{suffix}.{extension}")
    gmsh.finalize()


def body_with_heater(dimension, body, heater, turn=0.0):
    """Groups "heater" (7), "rest" (8), and "all" (9), which overlaps both."""
    parts, (_, (inner,)) = occ.fragment([(dimension, body)], [(dimension, heater)])
    occ.rotate(parts, 0, 0, 0, 0, 0, 1, turn)
    occ.synchronize()
    gmsh.model.addPhysicalGroup(dimension, [inner[1]], 7, "heater")
    gmsh.model.addPhysicalGroup(dimension, [p[1] for p in parts if p != inner], 8, "rest")
    gmsh.model.addPhysicalGroup(dimension, [p[1] for p in parts], 9, "all")


def square(turn=0.0):
    body_with_heater(
        2, occ.addRectangle(0, 0, 0, 1, 1), occ.addRectangle(0.2, 0.2, 0, 0.3, 0.3), turn
    )


with model("square", 0.15, formats=[(v, b) for v in (2.2, 4.1) for b in (0, 1)]):
    square()
with model("turned", 0.12, SaveAll=1):
    square(turn=pi / 6)
with model("quadrilaterals", 0.3, order=2, SubdivisionAlgorithm=1):
    square()
with model("mixed", 0.2):
    square()
    gmsh.model.domain.mesh.setRecombine(2, gmsh.model.getEntitiesForPhysicalGroup(2, 7)[0])
with model("no-groups", 0.3):
    occ.addRectangle(0, 0, 0, 1, 1)
    occ.synchronize()
with model("disk", 0.2, order=3):
    ring, _ = occ.cut([(2, occ.addDisk(0, 0, 0, 0.8, 0.8))], [(2, occ.addDisk(0, 0, 0, 0.5, 0.5))])
    body_with_heater(2, occ.addDisk(0, 0, 0, 1, 1), ring[0][1])
for name, size, options in (("tetrahedra", 0.3, {}), ("hexahedra", 1, {"SubdivisionAlgorithm": 2})):
    with model(name, size, order=2 if name == "tetrahedra" else 1, formats=[(4.1, 1)], **options):
        body_with_heater(3, occ.addBox(0, 0, 0, 1, 1, 1), occ.addBox(0.2, 0.2, 0.2, 0.4, 0.4, 0.4))


def halves(groups=("left", "right")):
    """The unit square, with the facet groups "wall" (7), "lid" (8), and "joint" (9) inside it."""
    occ.addRectangle(0, 0, 0, 0.5, 1)
    occ.addRectangle(0.5, 0, 0, 0.5, 1)
    occ.removeAllDuplicates()
    occ.synchronize()
    for number, name in enumerate(groups, 1):
        gmsh.model.addPhysicalGroup(2, [number], number, name)
    outline = gmsh.model.getBoundary(gmsh.model.getEntities(2), oriented=False)
    lid = gmsh.model.getEntitiesInBoundingBox(-1, 0.9, -1, 2, 2, 1, 1)
    joint = gmsh.model.getEntitiesInBoundingBox(0.4, -1, -1, 0.6, 2, 1, 1)
    for number, name, curves in ((7, "wall", outline), (8, "lid", lid), (9, "joint", joint)):
        gmsh.model.addPhysicalGroup(1, [tag for _, tag in curves], number, name)


EVERY_FORMAT = [(v, b) for v in (2.2, 4.1) for b in (0, 1)]
with model("parametric", 0.6, formats=EVERY_FORMAT, SaveParametric=1):
    halves()
with model("partitioned", 0.6, formats=EVERY_FORMAT, partitions=3):
    halves()
with model("half-saved", 0.6, formats=EVERY_FORMAT[::2]):
    halves(["left"])
with model("split", 0.6, formats=EVERY_FORMAT[::2], partitions=2, PartitionSplitMeshFiles=1):
    halves()
for second in HERE.glob("split-*_2.msh"):
    second.unlink()
with model("save-all", 0.6, formats=[(2.2, 0)], SaveAll=1):
    halves()
for extension in ("inp", "med"):
    with model("halves", 0.6, order=2, extension=extension):
        halves()
for name in ("quad9", "tetra10", "hexa27"):
    with model(name, 2, order=2, extension="med"):
        if name == "quad9":
            occ.addRectangle(0, 0, 0, 1, 1)
        else:
            occ.addBox(0, 0, 0, 1, 1, 1)
        occ.synchronize()
        if name != "tetra10":
            gmsh.model.domain.mesh.setTransfiniteAutomatic()
        for _, curve in gmsh.model.getEntities(1):
            gmsh.model.domain.mesh.setTransfiniteCurve(curve, 2)
