"""What the mesh and the scans cannot resolve: a thin front, and a faint tail. Collective."""

import numpy as np

from tumor_fem.inverse.auto.defaults import Defaults
from tumor_fem.inverse.auto.uncertainty.posterior import Z95
from tumor_fem.inverse.result import Result
from tumor_fem.model.equation import DIFFUSION, RATE
from tumor_fem.model.growth_curve import fastest_growth
from tumor_fem.solvers.sweeps import Fields

# A mesh is too coarse if its vertices are this many thicknesses apart, in this share of the tumour.
_TOO_FAR, _MUCH = 2.0, 0.2


def add_resolution(result: Result, defaults: Defaults, fields: Fields) -> dict[str, float]:
    """Widen the diffusivity's intervals by the mesh's error, and warn of what is not resolved.

    Returns that error for each such constant, as a standard deviation of its logarithm.
    """
    problem, summary, errors = defaults.problem, result.summary, dict[str, float]()
    if problem.model.reaction != "growth":
        return errors
    resolution = Resolution(defaults, fields)
    summary["warnings"] += _tail_warnings(defaults, result.arrays["start"])
    # A front has passed where the start is still a tail.
    summary["warnings"] += resolution.warnings(result.arrays["start"] < defaults.capacity / 10)
    for name in problem.sought:
        unknown = problem.unknowns[name]
        if unknown.kind == "field" or unknown.bounds[0] < 0 or not resolution.is_factor(name):
            continue
        for label, piece in problem.pieces(name).items():
            value, ends = summary["constants"][label], summary["intervals"][label]
            own = resolution.reach(piece)
            errors[label], reach = own / Z95, np.hypot(np.log(np.divide(ends, value)), own)
            wider = np.clip(value * np.exp(reach * [-1, 1]), *unknown.bounds)
            summary["intervals"][label] = wider.tolist()
    return errors


def _tail_warnings(defaults: Defaults, start: np.ndarray) -> list[str]:
    """If the start has a faint tail, in which a cell's growth rate still rises as it falls."""
    problem, equation = defaults.problem, defaults.problem.sweeper.equation
    faint = float(equation.faint.value)
    # Halfway to the peak, in the logarithm.
    tail = np.sqrt(faint * problem.peak)
    near, far = equation.growth_at(tail), equation.growth_at(faint)
    if near is None or far is None or not defaults.space.mean(start < tail):
        return []
    if defaults.tumour_mean(far - near) * problem.duration < 1:
        return []
    return [
        "Under this law a cell grows ever faster as the density falls to 0. So the tumour's far "
        "tail, which no scan shows, can decide the fit and a forecast. To bound that rate, put "
        "rho + c for rho in the logarithm or the power, with c about the scans' noise."
    ]


class Resolution:
    """Whether the mesh resolves a front, which is about √(γ/μ) thick.

    With vertices h apart, a mesh spreads the front as if γ were greater by about μh²/12, and a fit
    takes that much off the diffusivity. Under another law, μ is a cell's fastest growth rate.

    Attributes:
        gamma: at the capacity.
        squares: at each local vertex, h² over the front's squared thickness; 0 without a front.
    """

    def __init__(self, defaults: Defaults, fields: Fields) -> None:
        problem, space = defaults.problem, defaults.space
        self._defaults, self._spacing = defaults, space.spread(space.mass) ** (1 / space.dim)
        self._fields, equation = fields, problem.sweeper.equation
        equation.set_time(problem.snapshots[-1].time)
        self.gamma = self._gamma(fields)
        mu = fields[RATE] if problem.model.logistic else fastest_growth(equation, defaults.capacity)
        moving = (self.gamma > 0) & (mu > 0)
        self.squares = np.divide(mu * self._spacing**2, self.gamma, out=0 * mu, where=moving)

    def _gamma(self, fields: Fields) -> np.ndarray:
        sweeper = self._defaults.problem.sweeper
        sweeper.set_coefficients(fields)
        gamma = sweeper.equation.gamma_at(self._defaults.capacity)
        return fields.get(DIFFUSION, 0 * self._spacing) if gamma is None else gamma

    def is_factor(self, name: str) -> bool:
        """Whether γ is in proportion to this coefficient, as it is to the diffusivity."""
        if not self._defaults.problem.model.named.get(name, "").startswith(DIFFUSION):
            return name == DIFFUSION
        doubled = self._gamma({**self._fields, name: 2 * self._fields[name]})
        return not self._defaults.space.mean(~np.isclose(doubled, 2 * self.gamma, atol=0))

    def reach(self, weights: np.ndarray) -> float:
        """The mesh's part in a 95% interval of log γ, in the tumour where there are weights."""
        mean = self._defaults.tumour_mean
        return float(np.log1p(Z95 * mean(weights * self.squares) / (mean(weights) or 1) / 12))

    def warnings(self, front: np.ndarray) -> list[str]:
        """Of a mesh that is too coarse at the marked local vertices."""
        mean, coarse = self._defaults.tumour_mean, front & (self.squares > _TOO_FAR**2)
        if (share := mean(coarse)) <= _MUCH:
            return []
        apart = mean(coarse * self._spacing) / share
        ratio = np.sqrt(mean(coarse * self.squares) / share)
        return [
            f"The mesh is too coarse for the front in {share:.0%} of the tumour: its vertices are "
            f"{apart:.2g} apart there, and the front, √(diffusion / mu), is {apart / ratio:.2g} "
            "thick. Such a mesh spreads the tumour too fast, so a fitted diffusivity comes out too "
            "low. Halve fine_size, and see whether the estimates change."
        ]
