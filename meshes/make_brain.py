"""Mesh a drawn axial slice of a brain, in millimetres, with the front towards +y."""

import argparse
from pathlib import Path

import gmsh
import numpy as np
from scipy.interpolate import CubicSpline

GREY, WHITE = 1, 2

# The right hemisphere, from the floor of the front fissure to the floor of the back one.
CORTEX = [
    (0, 50), (1.4, 54), (1.8, 66), (3, 78), (10, 84.5), (24, 82), (39, 72), (51, 56), (59, 37),
    (64, 19), (68.5, 0), (69.5, -19), (65, -40), (54, -60), (39, -75), (23, -84), (10, -84.5),
    (3.2, -77), (1.8, -64), (1.4, -50), (0, -46),
]  # fmt: skip
WHITE_CORE = [
    (0, 43), (7, 47), (9.5, 58), (11, 70), (17, 75), (31, 68), (43, 53), (50, 35), (53, 17),
    (58, 0), (60, -19), (56, -37), (46, -55), (33, -68), (19, -75), (11, -70), (9.5, -57),
    (7, -43), (0, -39),
]  # fmt: skip
VENTRICLE = [
    (3, 6), (3.5, 20), (8, 30), (15, 35), (17.5, 31), (13, 21), (11, 8), (13, -7), (19, -21),
    (24, -34), (21.5, -39), (15, -31), (8, -20), (4, -8), (3, 6),
]  # fmt: skip

# Each sulcus is a share of the way along CORTEX and a depth. The sides differ, as in life.
RIGHT_SULCI = [
    (0.165, 4), (0.225, 6), (0.29, 5), (0.35, 6.5), (0.42, 11), (0.49, 5.5), (0.555, 7),
    (0.625, 5), (0.69, 7), (0.755, 5), (0.82, 4.5),
]  # fmt: skip
LEFT_SULCI = [
    (0.175, 4.5), (0.24, 5), (0.30, 7), (0.365, 5), (0.43, 11), (0.505, 6), (0.57, 5),
    (0.635, 7.5), (0.70, 5), (0.765, 6.5), (0.83, 4),
]  # fmt: skip

SAMPLES = 600


def curve(points, ends="not-a-knot"):
    """Sample a spline through the points at about equal distances."""
    points = np.array(points, dtype=float)
    length = np.r_[0, np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1))]
    return CubicSpline(length / length[-1], points, bc_type=ends)(np.linspace(0, 1, SAMPLES))


def folded(points, sulci, width):
    """Press a groove into the curve at each sulcus."""
    line = curve(points)
    cortex = curve(CORTEX)
    tangent = np.gradient(cortex, axis=0)
    inward = tangent[:, ::-1] * [1, -1] / np.linalg.norm(tangent, axis=1, keepdims=True)
    result = line.copy()
    for share, depth in sulci:
        at = int(share * SAMPLES)
        distance = np.linalg.norm(line - cortex[at], axis=1)
        along = np.linalg.norm(line - line[distance.argmin()], axis=1)
        # A narrow floor with long shoulders leaves the gyri between the grooves round.
        groove = np.exp(1 - np.hypot(1, along / width)) ** 0.6
        result += 0.8 * depth * groove[:, None] * inward[at]
    return result


def both_sides(points, width):
    right, left = folded(points, RIGHT_SULCI, width), folded(points, LEFT_SULCI, width)
    return np.vstack([right, (left * [-1, 1])[-2:0:-1]])


def add_loop(points):
    tags = [gmsh.model.geo.addPoint(x, y, 0) for x, y in points]
    return gmsh.model.geo.addCurveLoop([gmsh.model.geo.addSpline([*tags, tags[0]])])


def make_brain(path, size):
    """Write the mesh, with triangles of about the given edge length, and count its vertices."""
    gmsh.initialize(readConfigFiles=False)
    try:
        gmsh.option.setNumber("General.Verbosity", 2)
        cortex = add_loop(both_sides(CORTEX, width=1.0))
        core = add_loop(both_sides(WHITE_CORE, width=2.2))
        ventricle = curve(VENTRICLE, ends="periodic")[:-1]
        holes = [add_loop(ventricle), add_loop(ventricle * [-1, 0.96])]
        grey = gmsh.model.geo.addPlaneSurface([cortex, core])
        white = gmsh.model.geo.addPlaneSurface([core, *holes])
        gmsh.model.geo.synchronize()
        gmsh.model.addPhysicalGroup(2, [grey], GREY, "grey")
        gmsh.model.addPhysicalGroup(2, [white], WHITE, "white")

        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        gmsh.option.setNumber("Mesh.MeshSizeMin", size / 2)
        gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 14)
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        gmsh.model.mesh.generate(2)
        # The outlines run clockwise, and readers expect anticlockwise triangles.
        gmsh.model.mesh.reverse()

        # Micrometres are ample, and shorter numbers keep the file small.
        tags, coordinates, _ = gmsh.model.mesh.getNodes()
        for tag, point in zip(tags, coordinates.reshape(-1, 3).round(3) + 0.0, strict=True):
            gmsh.model.mesh.setNode(tag, point, [])
        # Version 4.1 would also list every spline control point.
        gmsh.option.setNumber("Mesh.MshFileVersion", 2.2)
        gmsh.write(str(path))
        return len(np.unique(gmsh.model.mesh.getElementsByType(2)[1]))
    finally:
        gmsh.finalize()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=float, default=2.45, help="edge length in mm (%(default)s)")
    parser.add_argument("--out", type=Path, default=Path(__file__).with_name("brain.msh"))
    arguments = parser.parse_args()
    if not 0.05 <= arguments.size <= 6:
        parser.error("--size must be between 0.05 and 6 mm")
    print(f"Wrote {arguments.out} with {make_brain(arguments.out, arguments.size)} vertices.")


if __name__ == "__main__":
    main()
