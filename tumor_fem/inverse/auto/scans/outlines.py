"""A segmentation's outline on the mesh, and the distance from it. Collective."""

from functools import cached_property

import numpy as np

from tumor_fem.observations.observation import Observation
from tumor_fem.parallel import joined, total
from tumor_fem.solvers.contours import Contour, volume_above
from tumor_fem.solvers.level_sets import Fronts, nearest_of

# The bracket, and the number of bisections, for the level that keeps the segmentation's volume.
_LEVELS, _HALVINGS = (0.35, 0.6), 12


class Outline:
    """A segmentation as a level set: the contour at ½ of its voxels' mean around each vertex.

    Attributes:
        shares: at each local vertex, the fraction of nearby voxels that are inside, offset so that
            the contour keeps the segmented volume; NaN if there are none.
        grain: the outline's resolution, which is the larger of a voxel and the mesh's spacing.
    """

    def __init__(self, scan: Observation, fronts: Fronts, tissue: np.ndarray) -> None:
        """`tissue` marks the local vertices that no operation has removed."""
        rows, space = scan.sampler, scan.sampler.space
        self.scan, self.level, self._fronts = scan, float(scan.threshold or 0), fronts
        self.shares = np.where(tissue, rows.to_picture(scan.values), np.nan)
        volume, known = total(space.comm, rows.volumes @ scan.values), np.nan_to_num(self.shares)
        # Averaging onto vertices erodes a ragged outline, so the level is moved to restore its
        # volume.
        low, high = _LEVELS
        for _ in range(_HALVINGS):
            level = (low + high) / 2
            too_much = volume_above(space, known, level, tissue) > volume
            low, high = (level, high) if too_much else (low, level)
        self.shares += 0.5 - level
        self.inside, self.contour = self.shares > 0.5, Contour(space, self.shares, 0.5)
        self.area = total(space.comm, self.contour.areas)
        each = total(space.comm, rows.extents) / total(space.comm, rows.counts)
        self.voxel = each ** (1 / space.dim)
        self.grain = max(self.voxel, fronts.spacing)

    @cached_property
    def rim(self) -> np.ndarray:
        """The local vertices of the cells that the outline cuts."""
        return self._around(self.contour.volumes) > 0

    def nearest(self, places: np.ndarray) -> np.ndarray:
        """For each of this rank's points, the nearest midpoint of a facet of the contour."""
        space = self.scan.sampler.space
        points = joined(space.comm, self.contour.pieces @ space.points)
        return points[nearest_of(points, places)[1]]

    @cached_property
    def depth(self) -> np.ndarray:
        """The signed distance of each local vertex from the outline, positive inside."""
        space, contour = self.scan.sampler.space, self.contour
        sides, extent = np.where(self.inside, 1, -1), np.linalg.norm(space.high - space.low)
        if not self.area:
            return sides * extent
        straight = np.linalg.norm(self.nearest(space.points) - space.points, axis=1)
        far = np.minimum(np.maximum(straight, self._fronts.distance_through(self.rim)), extent)
        # Near the outline, (shares − ½) / |∇shares| gives the distance to a fraction of a cell.
        slopes = self._around(contour.volumes * contour.slopes)
        near = (self.shares - 0.5) * self._around(contour.volumes) / np.where(self.rim, slopes, 1)
        return np.where(self.rim, near, sides * far)

    def mean(self, values: np.ndarray) -> float:
        """The area-weighted mean of a local array over the outline."""
        comm = self.scan.sampler.space.comm
        return total(comm, self.contour.areas @ (self.contour.pieces @ values)) / self.area

    def _around(self, values: np.ndarray) -> np.ndarray:
        """At each local vertex, the sum of these values over the contour's facets in its cells."""
        space = self.scan.sampler.space
        additive = np.bincount(
            self.contour.pieces.indices, np.repeat(values, space.dim + 1), space.size
        )
        return space.spread(space.collect(additive * 1.0))
