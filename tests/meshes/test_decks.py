"""The input decks of Abaqus, CalculiX and Nastran, in which much can move the body or a wall."""

import numpy as np
import pytest
from lattices import lattice, padded

import heatmix
from heatmix.meshes.mesh_file import read_mesh

# A unit square of 4 by 4 cells. Nodes 1 to 5, and cells 1 to 4, lie along y = 0.
POINTS = np.array([(i / 4, j / 4, 0) for j in range(5) for i in range(5)])
CELLS = np.array([np.add(5 * j + i, [1, 2, 7, 6]) for j in range(4) for i in range(4)])


def numbered(rows, start=""):
    return "".join(f"{start}{k}, {', '.join(map(str, row))}\n" for k, row in enumerate(rows, 1))


def deck(rest="", node="*NODE", element="*ELEMENT, TYPE=DC2D4, ELSET=body", points=POINTS):
    return f"{node}\n{numbered(points)}{element}\n{numbered(CELLS)}{rest}\n"


def read(folder, text, name="m.inp"):
    (folder / name).write_text(text)
    return read_mesh(folder / name)


def cost(path, region, **walls):
    keys = {"horizon": 0.5, "diffusion": 0.1, "initial": 1, "epsilon": 0.01, "region": region}
    problem = heatmix.Problem(mesh=path, walls={**walls, "rest": "insulated"}, **keys)
    return heatmix.solve(problem, degree=2, steps=4, check=False).cost


ROW = "*ELSET, ELSET=row, GENERATE\n1, 4, 1\n*SURFACE, NAME=hot\nrow, "
INSTANCE = "*End Part\n*Assembly\n*Instance, name=P-1, part=P\n*End Instance\n"
SHELL = "*ELEMENT, TYPE=S4"
WALLS = {
    "abbreviated parameter": deck(ROW.replace("GENERATE", "GEN") + "S1"),
    "abbreviated keywords": deck("*els,e=row,g\n1,4\n*Surf,n=hot,t=el\nrow,s1", "*nod"),
    "blanks": deck("*EL SET, EL SET = row, GENE RATE\n1, 4\n* SURFACE, NAME=hot\nrow, S1"),
    "continued": deck(
        "*NSET,\nNSET=hot,\n** a comment\n GEN\n1, 5", element="*ELEMENT,\nTYPE=CPS4"
    ),
    "comma before data": deck("*NSET, NSET=hot,\n1, 2, 3, 4, 5", "*NODE,"),
    "set of nodes and of cells": deck(
        INSTANCE + "*Nset, nset=hot, instance=P-1, generate\n1, 5\n"
        "*Elset, elset=hot, instance=P-1, generate\n1, 4"
    ),
    "the assembly's own labels": deck(
        INSTANCE + "*Nset, nset=hot\nP-1.1, P-1.2, P-1.3, P-1.4, P-1.5, 6"
    ),
    "surface of nodes": deck("*NSET, NSET=n, GEN\n1, 5\n*SURFACE, NAME=hot, TYPE=NODE\nn, 1."),
    "range past the last label": deck(ROW.replace("1, 4, 1", "1, 4\n99, 99999999999") + "S1"),
    "CalculiX's shell": deck(ROW + "S3", element=SHELL),
    "Abaqus's shell": deck(ROW + "E1", element=SHELL),
    "noise in z": deck(ROW + "S1", points=POINTS + np.outer(np.arange(25) % 2, [0, 0, 1.2e-9])),
}


@pytest.mark.parametrize("text", WALLS.values(), ids=WALLS)
def test_abaqus_wall_is_the_whole_edge(tmp_path, text):
    mesh = read(tmp_path, text)
    centres = mesh.facet_centres[mesh.facets("hot")]
    assert centres == pytest.approx(np.array([[k / 8, 0] for k in (1, 3, 5, 7)]))


def test_abaqus_wall_gives_its_cost(tmp_path):
    read(tmp_path, WALLS["abbreviated parameter"])
    found = cost(tmp_path / "m.inp", "y < 0.25", hot={"temperature": 0})
    assert found == pytest.approx(2.61932, rel=3e-6)


@pytest.mark.parametrize(
    "text",
    [deck(ROW + face, element=SHELL) for face in ("S1", "S2", "SPOS", "S3\nrow, S2")]
    + [deck(ROW + "S1\nrow, S5")],
)
def test_surface_with_a_face_that_is_no_edge_is_no_wall(tmp_path, text):
    with pytest.raises(heatmix.InputError, match="no group of facets 'hot'"):
        read(tmp_path, text).facets("hot")


X, Y = POINTS[:, 0], POINTS[:, 1]
POLAR = np.transpose([1 + X, 90 * Y, 0 * X])
RING = np.transpose([(1 + X) * np.cos(np.pi / 2 * Y), (1 + X) * np.sin(np.pi / 2 * Y)])


@pytest.mark.parametrize(
    ("node", "points", "expected"),
    [
        ("*NODE, SYS=C", POLAR, RING),
        ("*SYSTEM\n1., 2D0, 0.\n*NODE", POINTS, np.transpose([1 + X, 2 + Y])),
        ("*SYST\n1, 0, 0, 1, 3, 7\n*NODE", POINTS, np.transpose([1 - Y, X])),
        ("*SYSTEM\n0, 0, 0, 0, 2, 0\n5, 5, 0\n*NODE, SYSTEM=C", POLAR, RING[:, ::-1]),
        ("*SYSTEM\n1, 2, 3\n*SYSTEM\n*NODE", POINTS, POINTS[:, :2]),
    ],
)
def test_abaqus_nodes_are_placed_by_their_system(tmp_path, node, points, expected):
    assert read(tmp_path, deck(ROW + "S1", node, points=points)).points == pytest.approx(expected)


def test_abaqus_data_may_be_in_files_that_include_others(tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts" / "nodes.inp").write_text("*NODE, INP=parts\\table.inp\n")
    (tmp_path / "parts" / "table.inp").write_text(numbered(POINTS))
    text = deck("*AMPLITUDE, INPUT=absent.inp", "*INCL,\nINPUT=parts/nodes.inp", points=[])
    assert read(tmp_path, text).points == pytest.approx(POINTS[:, :2])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (deck(node="*NODE, SYST=S"), "spherical"),
        (deck("*NMA, NSET=all, TYPE=SCALE"), "NMAP"),
        (deck("*IMPERFECTION\n1, 0.1"), "IMPERFECTION"),
        (deck("*NODE\n3, 9, 9"), "node 3 twice"),
        (deck("*ELSET, ELSET=a\nb"), "the set b"),
        (deck(element="*ELEMENT, TYPE=DC2D3"), "too many nodes"),
        (deck().replace("25, 1.0", "25, <width>"), "PARAMETER"),
    ],
)
def test_abaqus_deck_is_refused_with_its_cause(tmp_path, text, cause):
    with pytest.raises(heatmix.InputError, match=cause):
        read(tmp_path, text)


def bulk(systems, points, cp=1):
    grids = numbered([[cp, *point] for point in points], "GRID,")
    elements = numbered([[7, *cell] for cell in CELLS], "CQUAD4,")
    return f"SOL 153\nCEND\nBEGIN BULK\n{systems}\n{grids}{elements}ENDDATA\n"


UPRIGHT = "0.,0.,0.,0.,0.,1.,+\n+,1.,0.,0."
AXES = "GRID,91,,0.,0.,0.\nGRID,92,,0.,0.,1.\nGRID,93,,0.,1.,0.\n"
TURNED = RING @ [[0, 1], [-1, 0]]
SYSTEMS = {
    "cylindrical": (bulk(f"CORD2C,1,0,{UPRIGHT}", POLAR), RING),
    "spherical": (bulk(f"CORD2S,1,,{UPRIGHT}", POLAR[:, [0, 2, 1]] + [0, 90, 0]), RING),
    "by default": (bulk(f"GRDSET,,4\nCORD2C,4,,{UPRIGHT}", POLAR, cp=""), RING),
    "not by default": (bulk(f"GRDSET,,4\nCORD2C,4,,{UPRIGHT}", POINTS, cp=0), POINTS[:, :2]),
    "within another": (
        bulk(f"CORD2R,1,2,2.,90.,0.,2.,90.,1.\n,3.,90.,0.\nCORD2C,2,,{UPRIGHT}", POINTS),
        np.transpose([-Y, 2 + X]),
    ),
    "by nodes": (bulk(AXES + "CORD1C,5,91,93,92,1,91,92,93", POLAR), TURNED),
}


@pytest.mark.parametrize(("text", "expected"), SYSTEMS.values(), ids=SYSTEMS)
def test_nastran_nodes_are_placed_by_their_system(tmp_path, text, expected):
    mesh = read(tmp_path, text, "m.bdf")
    assert mesh.points == pytest.approx(expected)
    assert len(mesh.group(7)) == 16


def test_nastran_quarter_ring_gives_its_cost(tmp_path):
    read(tmp_path, SYSTEMS["cylindrical"][0], "m.bdf")
    assert cost(tmp_path / "m.bdf", "x < 1.5") == pytest.approx(4.95056, rel=3e-6)


def entry(form, name, *fields):
    count, mark = (4, "*") if "large" in form else (8, "")
    lines = []
    for at in range(0, len(fields), count):
        words = [mark if at else name + mark, *map(str, fields[at : at + count])]
        fixed = words[0].ljust(8) + "".join(word.rjust(64 // count) for word in words[1:])
        lines.append({"free": ",".join(words), "tabs": "\t".join(words)}.get(form[-4:], fixed))
    return "\n".join(lines) + " $ a comment\n"


@pytest.mark.parametrize("form", ["small", "large", "free", "large free", "tabs"])
def test_nastran_fields_of_any_form_are_read_from_included_files(tmp_path, form):
    points, cells = lattice("hexahedron")
    spelled = {0: "", 0.5: "5.-1", 1: ".1D+1"}
    (tmp_path / "nodes.blk").write_text(
        "".join(entry(form, "grid", k, "", *map(spelled.get, x)) for k, x in enumerate(points, 1))
    )
    elements = "".join(entry(form, "CHEXA", k, 1, *cell + 1) for k, cell in enumerate(cells, 1))
    mesh = read(tmp_path, f"INCLUDE 'nodes\n  .blk'\n{elements}ENDDATA", "m.nas")
    assert mesh.points[mesh.cells].tolist() == padded(points)[cells].tolist()


@pytest.mark.parametrize(
    ("systems", "cause"),
    [
        ("", "coordinate system 1"),
        ("CORD2C,1,,0.,0.,0.,0.,0.,1.\n,0.,0.,2.", "on one line"),
        ("BEGIN SUPER=2", "superelements"),
        ("CTRIAX6,99,1,1,2,3,4,5,6", "axisymmetric"),
        ("CHEXA1,99,1", "type CHEXA1"),
        ("GRID,99,,0.,0.,0.\n=,*1,=,*1.", "repeats entries"),
        ("INCLUDE 'absent.blk'", "absent.blk, which is not there"),
    ],
)
def test_nastran_deck_is_refused_with_its_cause(tmp_path, systems, cause):
    with pytest.raises(heatmix.InputError, match=cause):
        read(tmp_path, bulk(systems, POINTS), "m.bdf")


def test_nastran_entries_with_no_end_are_warned_of(tmp_path):
    text = bulk("", POINTS, cp=0).partition("BULK")[2].removesuffix("ENDDATA\n")
    with pytest.warns(heatmix.HeatmixWarning, match="no ENDDATA"):
        read(tmp_path, text, "m.bdf")
