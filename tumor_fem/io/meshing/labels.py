"""The voxels of a label image, and looking their labels up for cells."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from tumor_fem.errors import InputError
from tumor_fem.io.mesh_files.checks import MeshArrays, is_whole


@dataclass(frozen=True)
class Voxels:
    """Labels, and the affine that takes their indices to the world."""

    labels: np.ndarray
    affine: np.ndarray

    @classmethod
    def cropped(cls, labels: np.ndarray, affine: np.ndarray, name: str) -> Self:
        """Check the input, and keep the box that holds its non-zero voxels."""
        labels, affine = np.asarray(labels), np.array(affine, dtype=float)
        dim = labels.ndim
        if dim not in (2, 3) or not is_whole(labels):
            raise InputError(f"{name}: labels must be a 2D or 3D array of whole numbers")
        if affine.shape != (dim + 1, dim + 1):
            raise InputError(f"{name}: {dim}D labels need a {dim + 1} x {dim + 1} affine")
        if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:dim, :dim]) < dim:
            raise InputError(f"{name}: the affine is singular, so voxels have no place in space")
        if not labels.any():
            raise InputError(f"{name}: the mask is empty: every voxel is 0")
        (box,) = ndimage.find_objects((labels != 0).view(np.uint8))
        affine[:dim, dim] += affine[:dim, :dim] @ [side.start for side in box]
        return cls(labels[box].astype(np.int32), affine)

    @property
    def spacing(self) -> np.ndarray:
        return np.linalg.norm(self.affine[:-1, :-1], axis=0)

    @property
    def voxel_volume(self) -> float:
        return float(abs(np.linalg.det(self.affine[:-1, :-1])))

    @property
    def volume(self) -> float:
        return self.voxel_volume * int(np.count_nonzero(self.labels))

    @property
    def bounds(self) -> np.ndarray:
        sides = [(-0.5, count - 0.5) for count in self.labels.shape]
        corners = self.to_world(np.array(list(itertools.product(*sides))))
        return np.array([corners.min(axis=0), corners.max(axis=0)])

    def to_world(self, indices: np.ndarray) -> np.ndarray:
        return indices @ self.affine[:-1, :-1].T + self.affine[:-1, -1]

    def majority(self, mesh: MeshArrays) -> np.ndarray | None:
        """The commonest non-zero label in each cell, or None if there is only one label."""
        inside = self.labels != 0
        if np.ptp(self.labels[inside]) == 0:
            return None
        indices = (mesh.points - self.affine[:-1, -1]) @ np.linalg.inv(self.affine[:-1, :-1]).T
        weights = _sample_weights(self.labels.ndim)
        chunks = np.array_split(mesh.cells, len(mesh.cells) // 2_000 + 1)
        tags = np.concatenate([self._vote(indices.T[:, cells] @ weights.T) for cells in chunks])
        # Smoothing bridges narrow gaps, so a few cells hold no labelled voxel.
        if (empty := tags == 0).any():
            rim = inside & ~ndimage.binary_erosion(inside)
            centres = mesh.points[mesh.cells[empty]].mean(axis=1)
            _, nearest = KDTree(self.to_world(np.argwhere(rim))).query(centres)
            tags[empty] = self.labels[rim][nearest]
        return tags

    def _vote(self, samples: np.ndarray) -> np.ndarray:
        """From the indices of (d, cells, samples) points. Those beyond the labels count as 0."""
        nearest = np.floor(samples + 1.5).astype(int)
        found = self._padded.take(np.ravel_multi_index(tuple(nearest), self._padded.shape, "clip"))
        tags, mixed = found[:, 0].copy(), (found != found[:, :1]).any(axis=1)
        found = found[mixed]
        votes = (found[:, :, None] == found[:, None, :]).sum(axis=2) * (found != 0)
        tags[mixed] = found[np.arange(len(found)), votes.argmax(axis=1)]
        return tags

    @cached_property
    def _padded(self) -> np.ndarray:
        return np.ascontiguousarray(np.pad(self.labels, 1))


def _sample_weights(dim: int) -> np.ndarray:
    """Barycentric coordinates of a lattice of points spread evenly through a simplex."""
    steps = {2: 6, 3: 4}[dim]
    lattice = [p for p in itertools.product(range(steps + 1), repeat=dim + 1) if sum(p) == steps]
    return (np.array(lattice) + 0.5) / (steps + (dim + 1) / 2)
