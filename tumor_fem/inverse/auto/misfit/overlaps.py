"""A lone visit's segmentation as a measurement of each voxel's side. Collective.

A tumour grown from a seed can miss a real outline by more than its front is thick. The edge's
distance is then far from linear in the density, whereas a voxel's loss stays bounded.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import expit

from tumor_fem.inverse.auto.misfit.segmentations import Edge
from tumor_fem.inverse.auto.scans.noise import outline_doubt
from tumor_fem.observations.observation import Observation
from tumor_fem.parallel import total

#: By dimension, how many stretches of an outline err independently: each about half the
#: tumour's radius across.
STRETCHES = {1: 2, 2: 12, 3: 50}
_BLURS = (0.03, 0.7)


@dataclass(frozen=True, eq=False)
class Blurred(Observation):
    """A voxel's odds of lying inside are (density / threshold) to the power of 1 / `blur`."""

    blur: float = field(kw_only=True)

    def response(self, density: np.ndarray) -> np.ndarray:
        return expit(np.log(np.maximum(density / self.threshold, 1e-30)) / self.blur)

    def gain(self, predicted: np.ndarray) -> np.ndarray:
        inside, blur = np.clip(predicted, 0, 1), self.blur
        return inside ** (1 - blur) * (1 - inside) ** (1 + blur) / blur / self.threshold


def blurred(scan: Observation, state: np.ndarray) -> tuple[Blurred, float]:
    """The scan with the blur that fits the state best, and its integral of squared errors.

    With any other blur, a fit would gain by making the front as steep as that one implies.
    """
    volumes, comm = scan.sampler.volumes, scan.sampler.space.comm
    density = scan.sampler.matrix @ state

    def squares(blur: float) -> float:
        errors = Blurred(**vars(scan), blur=blur).response(density) - scan.values
        return total(comm, volumes @ errors**2)

    best = minimize_scalar(squares, bounds=_BLURS)
    # No outline is known to better than one row, even an empty one that the state agrees with.
    one_row = total(comm, volumes) / total(comm, len(volumes))
    return Blurred(**vars(scan), blur=best.x), best.fun + one_row


def overlap_of(scan: Observation, state: np.ndarray) -> Edge:
    """Rows that are weighted so that all their squares add up to one for each stretch."""
    (rows, squares), dim = blurred(scan, state), scan.sampler.space.dim
    doubt = outline_doubt(scan)
    still = np.zeros((len(rows.values), dim))
    return Edge(rows, doubt * squares / STRETCHES[dim] / rows.sampler.volumes, still[:, 0], still)
