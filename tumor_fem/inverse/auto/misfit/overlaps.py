"""A lone visit's segmentation as a measurement of each voxel's side. Collective.

A tumour grown from a seed can miss a real outline by more than its front is thick. The edge's
distance is then far from linear in the density, whereas a voxel's loss stays bounded.
"""

import numpy as np

from tumor_fem.inverse.auto.misfit.segmentations import Edge
from tumor_fem.inverse.auto.scans.noise import OUTLINE_NOISE
from tumor_fem.observations.observation import Observation
from tumor_fem.parallel import total

# By dimension, how many stretches of an outline err independently: each about a quarter of the
# tumour's radius across.
_STRETCHES = {1: 2, 2: 25, 3: 200}


def overlap_of(scan: Observation, state: np.ndarray) -> Edge:
    """The scan's own rows, weighted so that all their squares add up to one for each stretch."""
    volumes, space = scan.sampler.volumes, scan.sampler.space
    squares = total(space.comm, volumes @ (scan.predict(state) - scan.values) ** 2)
    # No outline is known to better than one row, even an empty one that the state agrees with.
    squares += total(space.comm, volumes) / total(space.comm, len(volumes))
    doubt = ((scan.noise or OUTLINE_NOISE) / OUTLINE_NOISE) ** 2
    still = np.zeros((len(volumes), space.dim))
    return Edge(scan, doubt * squares / _STRETCHES[space.dim] / volumes, still[:, 0], still)
