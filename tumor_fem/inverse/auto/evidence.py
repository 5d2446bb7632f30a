"""Empirical Bayes: raise the evidence (marginal likelihood) of the linearised problem. Serial."""

import numpy as np
from scipy.optimize import lsq_linear

from tumor_fem.inverse.auto.laplace import Laplace
from tumor_fem.inverse.auto.objective import Covariances

#: A gain in log evidence below this is not worth a step. A gain of ½ corresponds to moving the
#: hyperparameters by one posterior standard deviation.
SETTLED = 0.5
# The proposal is then tested on the nonlinear model, so this search need not converge.
_MOST_STEPS = 12
# The trust radius in the logarithm of a hyperparameter, within which the average information
# approximates the Hessian.
_LONGEST_STEP = 1.5
# Smooth noise may be at most this many times `_smooth_residual`, which underestimates it: averaging
# over a spline's support, and the fit itself, each remove up to about half of it.
_MOST_HIDDEN = 5.0


def free_keys(laplace: Laplace) -> list[str]:
    return [key for key, hyper in laplace.covariances.objective.hypers.items() if not hyper.given]


def log_occam_factor(laplace: Laplace) -> float:
    """What integrating over the hyperparameters, by Laplace's method, adds to `log_evidence`.

    It is the logarithm of their posterior's volume over their prior's, and is never positive.
    """
    if not (keys := free_keys(laplace)):
        return 0.0
    spreads = [laplace.covariances.objective.hypers[key].spread for key in keys]
    return -float(np.linalg.slogdet(laplace.slopes(keys)[1])[1] / 2 + np.log(spreads).sum())


def more_probable(laplace: Laplace, worth: float = SETTLED) -> Laplace:
    """The Laplace approximation at hyperparameters of higher evidence, found by Newton steps.

    The search ends when the predicted gain in log evidence is under half of `worth`.
    """
    here, objective, theta = laplace.here, laplace.covariances.objective, laplace.covariances.theta
    if not (keys := free_keys(laplace)):
        return laplace
    # Under a much wider prior, the linearised fit would take steps beyond its range of validity.
    widest = {k: min(objective.hypers[k].most, theta[k] * np.exp(_LONGEST_STEP)) for k in keys}
    if (key := "smooth.std") in keys:
        widest[key] = min(widest[key], _MOST_HIDDEN * _smooth_residual(laplace) or np.inf)
    if lowered := {key: most for key, most in widest.items() if most < theta[key]}:
        laplace = laplace.under(lowered)
    with np.errstate(divide="ignore"):
        ends = np.log([(objective.hypers[key].least, widest[key]) for key in keys]).T
    longest = _LONGEST_STEP
    for _ in range(_MOST_STEPS):
        theta = laplace.covariances.theta
        logs, (gradient, information, _) = np.log([theta[k] for k in keys]), laplace.slopes(keys)
        step = _newton_step(gradient, information, np.clip(ends - logs, -longest, longest))
        most = -gradient @ step
        if most < worth / 2 and np.array_equal(laplace.covariances.pilot, here.coefficients):
            break
        theta = {**theta, **dict(zip(keys, np.exp(logs + step).tolist(), strict=True))}
        trial = Laplace(laplace.model, Covariances(objective, theta, here.coefficients))
        gain = trial.log_evidence - laplace.log_evidence
        laplace = trial if gain > 0 else laplace
        if gain <= 0 and most < worth:
            break
        if gain < most / 4:
            longest = np.abs(step).max() / (2 if gain > 0 else 3)
    return laplace


def _smooth_residual(laplace: Laplace) -> float:
    """The RMS of the local means of the residuals of a linearised fit with white noise alone.

    This bounds the smooth noise. Much larger noise is not needed to explain those residuals. It
    would only down-weight the scans' large scales, so that the unknowns fitted the small ones,
    where the model is least exact.
    """
    objective, here = laplace.covariances.objective, laplace.here
    bare = laplace.under({f"{name}.std": 0.0 for name in objective.errors})
    step = bare.covariances.coefficients(bare.mode[0]) - here.coefficients
    part = objective.error_parts["smooth"]
    weights = objective.grams[:, part, part].sum(axis=2)
    moments = laplace.moments(step, -here.errors)[:, part][weights > 0]
    return float(np.sqrt(moments**2 @ (1 / weights[weights > 0]) / (weights.sum() or 1)))


def _newton_step(gradient: np.ndarray, information: np.ndarray, box: np.ndarray) -> np.ndarray:
    """The minimum of the quadratic model within a box."""
    root = np.linalg.cholesky(information)
    return lsq_linear(root.T, -np.linalg.solve(root, gradient), tuple(box), "bvls").x
