"""A tumour that grows from seeds, with its age as the unit of time. Collective."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from tumor_fem.errors import InputError
from tumor_fem.inverse.auto.defaults import Defaults
from tumor_fem.inverse.auto.parameters import Parameter
from tumor_fem.inverse.auto.priors import Prior
from tumor_fem.inverse.auto.representation import coefficient, diffusivity
from tumor_fem.inverse.links import Link
from tumor_fem.inverse.one_visit.foci import Foci, Outlines
from tumor_fem.inverse.one_visit.seeds import Seeds
from tumor_fem.model.equation import CROWDING, DIFFUSION, RATE
from tumor_fem.solvers.timegrid import even_times

AGE, STEPS = 1.0, 12
# A priori, a tumour has grown by this many factors of e,
_GROWTH = 7.0
# from seeds of this share of the capacity in height, and of its radius in width.
_SEED_HEIGHT, _SEED_WIDTH = 0.2, 1 / 6
# The prior standard deviations of the logarithms. Outlines cannot show the capacity, so thresholds
# below 1 are taken as shares of it.
_STD = {"growth": 0.5, "diffusion": 1.0, "height": 1.0, "capacity": 0.3, "shares": 0.03}
# A seed lies within about this share of its focus's radius from that focus's middle.
_OFF_CENTRE = 0.2
# One scan hardly tells uneven growth from an outline's error, so the hyperprior on log variation
# has this standard deviation. Such weakly seen fields need only this share of the usual splines.
_VARIATION_STD, _SPLINES = 0.35, 0.5


class Growth:
    """The unknowns of a tumour with these foci, with priors that are centred on a first guess."""

    def __init__(self, defaults: Defaults, outlines: Outlines, foci: Foci) -> None:
        self._defaults, problem = defaults, defaults.problem
        self._ones = np.ones(defaults.space.size)
        self._capacity = defaults.capacity
        # The model's diffusivity gives the pattern, and the tumour's size the level.
        problem.sweeper.set_coefficients(dict.fromkeys((RATE, CROWDING), self._ones))
        gamma = problem.sweeper.equation.gamma_at(self._capacity)
        given = problem.given["diffusion"]
        if not (typical := defaults.tumour_mean(given if gamma is None else gamma)):
            raise InputError("the diffusion is 0 throughout the tumour, so it cannot have spread")
        self._pattern = given / typical
        self._diffusion = foci.radii.max() ** 2 / (4 * _GROWTH)
        self._seeds = self._seeds_at(foci)
        level, inside = next(iter(outlines.items()))
        for _ in range(2):
            ratio = defaults.space.mean(inside) / (
                defaults.space.mean(self._guess() > level) or 1e-9
            )
            self._diffusion *= np.clip(ratio, 0.2, 5) ** (2 / defaults.space.dim)

    def _seeds_at(self, foci: Foci) -> Seeds:
        space, radius = self._defaults.space, foci.radii.max()
        width = max(_SEED_WIDTH * radius, self._defaults.fronts.spacing)
        # A smaller focus began later, which at time 0 is as if it had been fainter.
        later = _GROWTH / 2 * (1 - (foci.radii / radius) ** 2)
        mean = np.column_stack(
            [np.log(_SEED_HEIGHT * self._capacity) - later, foci.centres / width]
        )
        places = np.outer(_OFF_CENTRE * foci.radii / width, np.ones(space.dim))
        stds = np.column_stack([_STD["height"] + later, places])
        prior = Prior(mean.ravel(), np.diag(stds.ravel()))
        shape = sparse.csr_array((space.size, mean.size))
        return Seeds("rho0", shape, prior, 2.0, points=space.points, width=width)

    def _guess(self) -> np.ndarray:
        fields = {
            RATE: _GROWTH * self._ones,
            CROWDING: _GROWTH / self._capacity * self._ones,
            DIFFUSION: self._diffusion * self._pattern,
            "rho0": self._seeds.field(self._seeds.prior.mean)[0],
        }
        times = even_times(0.0, [AGE], AGE / STEPS)
        *_, state = self._defaults.problem.sweeper.forward(fields, list(times))
        return state

    def parameters(self, uniform: bool) -> list[Parameter]:
        """With `uniform`, a single number stands for each field."""
        defaults = self._defaults
        level = np.log(_GROWTH), _STD["growth"]
        rates = [
            coefficient(defaults, RATE, Link("log"), level, 1.0, _SPLINES),
            diffusivity(defaults, self._diffusion, _STD["diffusion"], self._ones, _SPLINES),
        ]
        for prior in (rate.prior for rate in rates if "std" in rate.prior.hypers):
            prior.hypers["std"] = replace(prior.hypers["std"], spread=_VARIATION_STD)
        rate, diffusion = (
            self._number(p.name, p.prior.mean[0], p.prior.trend[0, 0])
            if uniform and p.lattice
            else p
            for p in rates
        )
        std = _STD["capacity" if defaults.has_density else "shares"]
        crowding = replace(
            self._number(CROWDING, -np.log(self._capacity), std), times=(RATE, Link())
        )
        rates = [rate, crowding] if defaults.problem.model.growth is None else [rate]
        return [*rates, replace(diffusion, pattern=self._pattern), self._seeds]

    def _number(self, name: str, logarithm: float, std: float) -> Parameter:
        prior = Prior(np.array([logarithm]), np.array([[std]]))
        return Parameter(name, sparse.csr_array(self._ones[:, None]), prior, 1.0, Link("log"))
