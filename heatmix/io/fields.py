"""The control and the state as a time series that ParaView opens.

Each rank samples and compresses its share of a mesh's cells, and writes it as one piece of a file
that all share. So the files have the same names and cells on any number of ranks.
"""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from heatmix.io.folder import write_in_rank_order
from heatmix.io.snapshots import Snapshots, is_steady
from heatmix.io.subdivision import subdivision_of
from heatmix.runtime.messages import counted
from heatmix.runtime.ranks import broadcast, is_root, share
from heatmix.solution.discrete import DiscreteSolution

_FRAMES = {1: 41, 2: 21, 3: 11}  # by dimension: fewer where each file is larger


def write_fields(answer: DiscreteSolution, folder: Path) -> None:
    """Write fields.pvd, and one fields_NNN.vtu for each time. Call it on all ranks."""
    part = share(subdivision_of(answer).pieces)
    snapshots = Snapshots(answer, part) if part.stop > part.start else None
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    series = ElementTree.SubElement(root, "Collection")
    model = answer.model
    times = np.linspace(0, model.horizon, 1 if is_steady(model) else _FRAMES[model.dimension])
    for i, t in counted(enumerate(times.tolist()), len(times), "writing the fields"):
        head, piece, tail = _as_xml(snapshots, t) if snapshots else (b"", b"", b"")
        name = f"fields_{i:03}.vtu"
        write_in_rank_order(folder / name, head + piece if is_root() else piece, broadcast(tail))
        ElementTree.SubElement(series, "DataSet", timestep=repr(t), part="0", file=name)
    ElementTree.indent(root)
    index = ElementTree.tostring(root, "utf-8", xml_declaration=True)
    write_in_rank_order(folder / "fields.pvd", b"", index)


def _as_xml(snapshots: Snapshots, t: float) -> tuple[bytes, bytes, bytes]:
    """What VTK writes before a piece, the piece, and what it writes after."""
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

    # Into memory, since VTK aborts the process if a disk fills.
    writer = vtkXMLUnstructuredGridWriter()
    writer.SetInputData(snapshots.grid(snapshots.fields(t)))
    writer.SetDataModeToBinary()
    writer.WriteToOutputStringOn()
    writer.Write()
    text: bytes = writer.GetOutputString().encode()
    start, end = text.index(b"<Piece"), text.rindex(b"</UnstructuredGrid>")
    return text[:start], text[start:end], text[end:]
