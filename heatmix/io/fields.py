"""The control and the state as a time series that ParaView opens."""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from heatmix.io.snapshots import Snapshots
from heatmix.solution.discrete import DiscreteSolution

_FRAMES = {1: 41, 2: 21, 3: 11}  # by dimension: fewer where each file is larger


def write_fields(answer: DiscreteSolution, folder: Path) -> None:
    """Write fields.pvd, and one fields_NNN.vtu for each time."""
    snapshots = Snapshots(answer)
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    series = ElementTree.SubElement(root, "Collection")
    grid = snapshots.grid(snapshots.fields(0.0))
    times = np.linspace(0, answer.model.horizon, _FRAMES[answer.model.dimension])
    for i, t in enumerate(times.tolist()):
        grid.point_data.update(snapshots.fields(t))
        grid.save(folder / (name := f"fields_{i:03}.vtu"))
        ElementTree.SubElement(series, "DataSet", timestep=repr(t), part="0", file=name)
    ElementTree.indent(root)
    (folder / "fields.pvd").write_bytes(ElementTree.tostring(root, "utf-8", xml_declaration=True))
