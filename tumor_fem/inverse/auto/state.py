"""What one stage of the default method carries from round to round, and into a checkpoint."""

from dataclasses import dataclass, field

import numpy as np

from tumor_fem.inverse.auto.evidence import Estimate


def _empty() -> np.ndarray:
    return np.empty(0)


@dataclass
class State:
    """All that a stage needs in order to go on. It is the same on every rank and any partition.

    Attributes:
        theta: the priors' settings.
        dispersion: the factor on the noise's variance that the residuals call for.
        caution: the least dispersion, while steps are long; it falls in every round.
        gain: the fall in the misfit that the last round expected.
        times, error, anchor, hessian: the time grid, the discretisation errors, a summary of the
            solution and the Hessian (on rank 0 only), all from the last linearisation.
        centre, z, spread, whitening: the present round's `Estimate`.
    """

    latent: np.ndarray
    theta: np.ndarray
    rounds: int = 0
    phase: str = "choose"
    settled: bool = False
    descended: bool = False
    dispersion: float = 1.0
    caution: float = np.inf
    gain: float = np.inf
    times: np.ndarray = field(default_factory=_empty)
    error: np.ndarray = field(default_factory=_empty)
    anchor: np.ndarray = field(default_factory=_empty)
    hessian: np.ndarray = field(default_factory=_empty)
    centre: np.ndarray = field(default_factory=_empty)
    z: np.ndarray = field(default_factory=_empty)
    spread: np.ndarray = field(default_factory=_empty)
    whitening: np.ndarray = field(default_factory=_empty)

    @property
    def estimate(self) -> Estimate:
        return Estimate(self.centre, self.z, self.spread, self.whitening)
