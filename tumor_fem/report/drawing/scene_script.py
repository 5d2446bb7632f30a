"""A script for `run_script` that renders the 3D view. VTK may crash where there is no OpenGL."""

import os
import sys

import numpy as np

if __name__ == "__main__":
    import pyvista

    # So that a crash leaves no core file in the user's folder.
    os.chdir(sys.argv[1])
    scene = np.load("job.npz")
    grid = pyvista.UnstructuredGrid({pyvista.CellType.TETRA: scene["cells"]}, scene["points"])
    plotter = pyvista.Plotter(off_screen=True, window_size=[900, 700])
    plotter.set_background("white")
    outside = grid.extract_surface(algorithm="dataset_surface")
    plotter.add_mesh(outside, color="#9aa5b1", opacity=0.16, smooth_shading=True)
    keys = ("fields", "levels", "colours", "opacities")
    for field, level, colour, opacity in zip(*(scene[key] for key in keys), strict=True):
        grid.point_data["field"] = field
        surface = grid.contour([float(level)], scalars="field")
        if surface.n_points:
            style = {"color": str(colour), "opacity": float(opacity), "ambient": 0.25}
            plotter.add_mesh(surface, smooth_shading=True, **style)
    plotter.add_axes(color="black")
    plotter.view_vector((1, 0.7, 0.5), viewup=(0, 0, 1))
    plotter.camera.zoom(1.25)
    np.savez("answer.npz", pixels=plotter.screenshot(return_img=True))
    plotter.close()
