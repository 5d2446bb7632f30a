"""A script for `run_script` that reads STL, PLY or OBJ with VTK, which damage can crash.

meshio would do without a process, but fails on OBJ files that have textures or normals by face.
"""

import os
import sys
from pathlib import Path

import numpy as np

if __name__ == "__main__":
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkFiltersCore import vtkTriangleFilter
    from vtkmodules.vtkIOGeometry import vtkOBJReader, vtkSTLReader
    from vtkmodules.vtkIOPLY import vtkPLYReader

    path = Path(str(np.load(Path(sys.argv[1], "job.npz"))["path"]))
    reader = {".stl": vtkSTLReader, ".ply": vtkPLYReader, ".obj": vtkOBJReader}[
        path.suffix.lower()
    ]()
    reader.SetFileName(str(path))
    reader.AddObserver("ErrorEvent", lambda *_: os._exit(1))
    triangles = vtkTriangleFilter()
    triangles.SetInputConnection(reader.GetOutputPort())
    triangles.Update()
    surface = triangles.GetOutput()
    points, faces = surface.GetPoints().GetData(), surface.GetPolys().GetConnectivityArray()
    np.savez(
        Path(sys.argv[1], "answer.npz"), points=vtk_to_numpy(points), faces=vtk_to_numpy(faces)
    )
