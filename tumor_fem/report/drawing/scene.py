"""The 3D view. VTK may crash where there is no OpenGL, so another process renders it."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.image import imread

from tumor_fem.io.mesh_files import MeshArrays
from tumor_fem.report.drawing.tiles import Tile

RENDERER = Path(__file__).with_name("scene_script.py")
TIMEOUT = 60.0

# With these, a child that loads MPI would try to join its parent's job.
_MPI_PREFIXES = ("PMI_", "PMIX_", "MPI_", "OMPI_")

#: A vertex field, the level of its isosurface, a colour and an opacity.
Surface = tuple[np.ndarray, float, str, float]


def render_scene(mesh: MeshArrays, surfaces: Sequence[Surface], title: str) -> Tile | None:
    """Isosurfaces in the translucent mesh; None if this machine cannot render them."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith(_MPI_PREFIXES)}
    fields, levels, colours, opacities = ([s[k] for s in surfaces] for k in range(4))
    with tempfile.TemporaryDirectory() as folder:
        scene, picture = Path(folder, "scene.npz"), Path(folder, "scene.png")
        try:
            np.savez(
                scene,
                points=mesh.points,
                cells=mesh.cells,
                fields=np.nan_to_num(np.array(fields)),
                levels=np.array(levels),
                colours=np.array(colours),
                opacities=np.array(opacities),
            )
            # Without -P, html.py beside the script would hide the standard library's module.
            subprocess.run(
                [sys.executable, "-P", RENDERER, scene, picture],
                env=environment,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=TIMEOUT,
                check=True,
            )
            pixels = (255 * imread(picture)[:, :, :3]).round().astype(np.uint8)
        except (OSError, subprocess.SubprocessError):
            return None
    # A broken driver can succeed and draw nothing.
    return Tile(title, pixels) if (pixels != pixels[0, 0]).any() else None
