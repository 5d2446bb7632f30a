"""The 3D view."""

from collections.abc import Sequence
from pathlib import Path
from subprocess import TimeoutExpired

import numpy as np

from tumor_fem.io.child_process import run_script
from tumor_fem.io.mesh_files import MeshArrays
from tumor_fem.report.drawing.tiles import Tile

RENDERER = Path(__file__).with_name("scene_script.py")
TIMEOUT = 60.0

#: A vertex field, the level of its isosurface, a colour and an opacity.
Surface = tuple[np.ndarray, float, str, float]


def render_scene(mesh: MeshArrays, surfaces: Sequence[Surface], title: str) -> Tile | None:
    """Isosurfaces in the translucent mesh; None if this machine cannot render them."""
    fields, levels, colours, opacities = (np.array([s[k] for s in surfaces]) for k in range(4))
    job = {"points": mesh.points, "cells": mesh.cells, "fields": np.nan_to_num(fields)}
    job |= {"levels": levels, "colours": colours, "opacities": opacities}
    try:
        pixels = run_script(RENDERER, job, TIMEOUT)["pixels"]
    except (OSError, TimeoutExpired):
        return None
    # A broken driver can succeed and draw nothing.
    return Tile(title, pixels) if (pixels != pixels[0, 0]).any() else None
