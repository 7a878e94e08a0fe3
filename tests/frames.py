"""Read ParaView output back with VTK."""

from xml.etree import ElementTree

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader, vtkXMLUnstructuredGridReader


def frames(series):
    entries = list(ElementTree.parse(series).iter("DataSet"))
    return [float(entry.get("timestep")) for entry in entries], [series.parent / entry.get("file") for entry in entries]


def read_frame(path):
    """Arrays [cell, corner, ...] by name, with the coordinates as "points"."""
    reader = vtkXMLPUnstructuredGridReader() if path.suffix == ".pvtu" else vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    reader.Update()
    grid = reader.GetOutput()
    data = grid.GetPointData()
    corners = vtk_to_numpy(grid.GetCells().GetConnectivityArray()).reshape(grid.GetNumberOfCells(), -1)
    arrays = {data.GetArrayName(k): data.GetArray(k) for k in range(data.GetNumberOfArrays())}
    return {
        name: vtk_to_numpy(array)[corners] for name, array in {**arrays, "points": grid.GetPoints().GetData()}.items()
    }


def cell_field(frame, name):
    """Cell means, in the order of scenarios.by_position."""
    return frame[name].mean(axis=1)[np.lexsort((frame["points"].mean(axis=1) + 0.1234567).round(7).T)]
