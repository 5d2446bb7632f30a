"""The posterior of a hierarchical normal model, by Gibbs sampling.

Subject i of group g has the levels βg + bᵢ, with bᵢ ~ N(0, Σ), and a linear measurement of them.
A priori each βg is standard normal, and Σ = diag(s) Q diag(s) for normal scales s and an inverse
Wishart Q. Each spread is then half-t, whatever the correlations (Huang and Wand 2013).

The scales are drawn twice, with b and with b / s held. The first mixes well where the subjects are
measured closely, and the second where they are hardly measured at all (Yu and Meng 2011).
"""

from collections.abc import Sequence

import numpy as np

from tumor_fem.inverse.measurements import Measurement

# The half-t's degrees of freedom: the fewest with which a variance's own variance is finite.
_DOF = 5
# Its scale. One fit's prior spans any tumour, and 1 spread in 100 then exceeds even that.
_SCALE = 0.25
# Chains run side by side, for about this many subjects in all; a large cohort's draws differ less.
_SUBJECTS, _FEWEST_CHAINS = 400, 4
_WARM_UP, _STEPS = 50, 300


def sample(measurements: Sequence[Measurement], groups: Sequence[int]) -> tuple[np.ndarray, ...]:
    """Draws of β, as [draw, group, level]; of Σ; and of each group's mean b² over that of all.

    Each measurement has a row for each level.
    """
    slopes, targets = (np.array(part) for part in zip(*measurements, strict=True))
    (count, size), random = targets.shape, np.random.default_rng(0)
    chains, members = max(_SUBJECTS // count, _FEWEST_CHAINS), np.eye(max(groups) + 1)[list(groups)]
    eye, dof, precision = np.eye(size), _DOF + size - 1, 2 / _SCALE**2
    grams, found = slopes.mT @ slopes, []
    covariance = np.tile(_SCALE**2 * eye, (chains, 1, 1))
    for _ in range(_WARM_UP + _STEPS):
        # The means with b integrated out, and then b, as a draw from its prior that is corrected.
        gains = slopes.mT @ np.linalg.inv(eye + slopes @ covariance[:, None] @ slopes.mT)
        told = np.einsum("ng,cnij->cgij", members, gains @ slopes)
        means = _normal(random, eye + told, members.T @ _times(gains, targets))
        left = targets - _times(slopes, members @ means)
        own = random.standard_normal(left.shape) @ np.linalg.cholesky(covariance).mT
        missed = left - _times(slopes, own) - random.standard_normal(left.shape)
        own += _times(gains, missed) @ covariance

        rates = _DOF * np.diagonal(np.linalg.inv(covariance), 0, 1, 2) + precision / 2
        own /= np.sqrt(random.gamma((dof + 1) / 2, 1 / rates))[:, None]
        shape = _inverse_wishart(random, dof + count, 2 * _DOF * eye + own.mT @ own)
        told = np.einsum("cni,nij,cnj->cij", own, grams, own)
        scales = _normal(random, precision * eye + told, np.sum(own * _times(slopes.mT, left), 1))
        covariance = scales[:, :, None] * shape * scales[:, None]
        squares = (members / members.sum(axis=0)).T @ own**2
        found.append((means, covariance, squares / np.mean(own**2, axis=1, keepdims=True)))
    return tuple(map(np.concatenate, zip(*found[_WARM_UP:], strict=True)))


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


def _normal(random: np.random.Generator, precision: np.ndarray, pull: np.ndarray) -> np.ndarray:
    """Draws of N(precision⁻¹ pull, precision⁻¹)."""
    noise = _times(np.linalg.cholesky(precision), random.standard_normal(pull.shape))
    return np.linalg.solve(precision, (pull + noise)[..., None])[..., 0]


def _inverse_wishart(random: np.random.Generator, dof: int, scales: np.ndarray) -> np.ndarray:
    """One draw for each scale matrix. SciPy's takes only one at a time."""
    normal = random.standard_normal((len(scales), dof, scales.shape[1]))
    root = np.linalg.cholesky(scales)
    return root @ np.linalg.solve(normal.mT @ normal, root.mT)
