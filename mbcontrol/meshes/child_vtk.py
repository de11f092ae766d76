"""A script that copies the arrays of VTU files into an .npz file. See `child`.

The keys are `FILE/points`, `FILE/types`, `FILE/offsets`, `FILE/connectivity`, `FILE/point/NAME`
and `FILE/cell/NAME`, where FILE counts from 0.
"""

import json
import re
import sys
from typing import Any

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader


def read_grid(path: str) -> Any:
    # VTK only logs its errors, and returns what it has read so far.
    log = vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(log)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(path)
    reader.Update()
    if error := re.search(r"ERROR.*\n(?:.*?\): )?(.*)", log.GetOutput()):
        sys.exit(f"the VTU data is truncated or damaged ({error[1].strip()})")
    return reader.GetOutput()


def grid_arrays(grid: Any) -> dict[str, Any]:
    if not grid.GetNumberOfPoints():
        return {}
    arrays = {"points": vtk_to_numpy(grid.GetPoints().GetData())}
    if grid.GetNumberOfCells():
        try:
            types = grid.GetCellTypes()
        except TypeError:  # before VTK 9.6
            types = grid.GetCellTypesArray()
        arrays["types"] = vtk_to_numpy(types)
        arrays["offsets"] = vtk_to_numpy(grid.GetCells().GetOffsetsArray())
        arrays["connectivity"] = vtk_to_numpy(grid.GetCells().GetConnectivityArray())
    for place, data in [("point", grid.GetPointData()), ("cell", grid.GetCellData())]:
        for index in range(data.GetNumberOfArrays()):
            array = data.GetArray(index)  # None for an array of strings
            if array is not None and array.GetDataTypeAsString() != "bit":
                arrays[f"{place}/{array.GetName()}"] = vtk_to_numpy(array)
    return arrays


def main() -> None:
    arrays = {
        f"{index}/{key}": values
        for index, path in enumerate(json.load(sys.stdin))
        for key, values in grid_arrays(read_grid(path)).items()
    }
    np.savez(sys.argv[1], **arrays)


if __name__ == "__main__":
    main()
