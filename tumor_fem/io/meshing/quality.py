"""Measures of a mesh that bear on the solver, for reports and the terminal."""

import itertools
import math
from typing import Any

import numpy as np

from tumor_fem.io.mesh_files.checks import MeshArrays, row_keys
from tumor_fem.io.meshing.boundary import connected_rows


def quality_report(mesh: MeshArrays) -> dict[str, Any]:
    """Counts, sizes and shapes as plain numbers.

    The radius ratio is d times the inradius over the circumradius: 1 for a regular cell and 0 for
    a flat one. Angles are in degrees, between facets; intervals have none. An edge is positive
    if its entry in the P1 Laplacian is, which lets diffusion make a density negative.
    """
    dim = mesh.points.shape[1]
    spokes = mesh.points[mesh.cells[:, 1:]] - mesh.points[mesh.cells[:, :1]]
    volumes = np.abs(np.linalg.det(spokes)) / math.factorial(dim)
    inverse = np.linalg.inv(spokes)
    # The gradient of a corner's hat function is normal to the facet opposite, and 1 / height long.
    gradients = np.concatenate([-inverse.sum(axis=2, keepdims=True), inverse], axis=2)
    slopes = np.linalg.norm(gradients, axis=1)
    centres = np.einsum("cij,cj->ci", inverse, (spokes**2).sum(axis=2) / 2)
    ratios = dim / slopes.sum(axis=1) / np.linalg.norm(centres, axis=1)

    pairs = np.array(list(itertools.combinations(range(dim + 1), 2)))
    products = np.column_stack([(gradients[..., i] * gradients[..., j]).sum(1) for i, j in pairs])
    angles = np.degrees(np.arccos(np.clip(-products / slopes[:, pairs].prod(axis=2), -1, 1)))
    ends = np.sort(mesh.cells[:, pairs].reshape(-1, 2), axis=1)
    _, first, edge = np.unique(row_keys(ends), return_index=True, return_inverse=True)
    lengths = np.linalg.norm(np.subtract(*mesh.points[ends[first].T]), axis=1)
    stiffness = np.bincount(edge, (volumes[:, None] * products).ravel())
    # Right angles give zeros, which round-off must not turn positive.
    positive = stiffness > 1e-9 * np.median(volumes * slopes.max(axis=1) ** 2)
    return {
        "dimension": dim,
        "vertices": len(mesh.points),
        "cells": len(mesh.cells),
        "volume": float(volumes.sum()),
        "tissues": _tissues(mesh.tags, volumes),
        "edge_length": _percentiles(lengths, min=0, median=50, max=100),
        "radius_ratio": _percentiles(ratios, min=0, percentile_1=1, median=50),
        "angle": _percentiles(angles, min=0, max=100) if dim > 1 else None,
        "positive_edge_share": float(positive.mean()),
        "pieces": int(connected_rows(mesh.cells).max()) + 1,
    }


def describe_quality(report: dict[str, Any]) -> list[str]:
    """A few lines that sum up a `quality_report`."""
    dim, edges, ratio = report["dimension"], report["edge_length"], report["radius_ratio"]
    cells = ("intervals", "triangles", "tetrahedra")[dim - 1]
    measure = ("length", "area", "volume")[dim - 1]
    pieces = "one piece" if report["pieces"] == 1 else f"{report['pieces']:,} separate pieces"
    volume = format(report["volume"], ",.0f" if report["volume"] >= 1000 else ".4g")
    lines = [
        f"{report['vertices']:,} vertices and {report['cells']:,} {cells} in {pieces}; "
        f"{measure} {volume}",
        f"edge length {edges['min']:.3g} to {edges['max']:.3g}, median {edges['median']:.3g}",
    ]
    if tissues := report["tissues"]:
        largest = sorted(tissues, key=lambda tag: -tissues[tag]["volume"])[:5]
        shares = [f"{tag} ({tissues[tag]['volume'] / report['volume']:.1%})" for tag in largest]
        rest = f" and {len(tissues) - 5} more" if len(tissues) > 5 else ""
        lines.insert(1, f"tissues by {measure}: {', '.join(shares)}{rest}")
    if angle := report["angle"]:
        lines += [
            f"radius ratio (1 is best): worst {ratio['min']:.2g}, 1st percentile "
            f"{ratio['percentile_1']:.2g}, median {ratio['median']:.2g}",
            f"{'dihedral ' * (dim == 3)}angles {angle['min']:.1f} to {angle['max']:.1f} degrees",
            f"{report['positive_edge_share']:.1%} of edges have a positive stiffness entry, "
            "which allows negative densities",
        ]
    return lines


def _tissues(tags: np.ndarray | None, volumes: np.ndarray) -> dict[str, dict[str, float]]:
    if tags is None:
        return {}
    values, tissue, counts = np.unique(tags, return_inverse=True, return_counts=True)
    return {
        str(tag): {"cells": int(count), "volume": float(volume)}
        for tag, count, volume in zip(values, counts, np.bincount(tissue, volumes), strict=True)
    }


def _percentiles(values: np.ndarray, **levels: float) -> dict[str, float]:
    return {key: float(np.percentile(values, level)) for key, level in levels.items()}
