"""What any growth law has in place of μ and of the capacity, with an equation's present values."""

from itertools import pairwise

import numpy as np
from scipy.optimize import brentq

from tumor_fem.model.weak_form import Equation


def fastest_growth(equation: Equation, capacity: float) -> np.ndarray:
    """The greatest f / ρ at each local vertex, from 1% of the capacity up; or else 0."""
    rates = (equation.growth_at(share * capacity) for share in np.geomspace(0.01, 1, 9))
    found = [np.zeros(equation.space.size), *(rate for rate in rates if rate is not None)]
    return np.nanmax(found, axis=0)


def saturation(equation: Equation, least: float) -> float | None:
    """The first density above `least` at which the mean growth falls to 0, if any. Collective."""

    def rate(density: float) -> float:
        rates = equation.growth_at(density)
        return np.nan if rates is None else equation.space.mean(rates)

    levels = least * np.geomspace(1, 1e4, 17)
    for (low, below), (high, above) in pairwise((level, rate(level)) for level in levels):
        if below > 0 >= above:
            return float(brentq(rate, low, high, xtol=1e-9 * low))
    return None
